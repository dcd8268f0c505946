"""The bundled data sets. ``data/README.md`` credits their authors."""

from importlib import resources

import pandas as pd


def load_dataset(name: str) -> pd.DataFrame:
    """Read a bundled data set.

    Args:
        name: ``"bfi"``, ``"bfi_people"`` (its respondents, row by row), ``"clouds"``, ``"eight_schools"``,
            ``"german_credit"``, ``"holzinger_swineford"`` (also with ``"_2cat"`` or ``"_3cat"``), ``"radon"``
            or ``"sp500"``.
    """
    folder = resources.files("pyro_sshmc.examples") / "data"
    files = {file.name.removesuffix(".csv"): file for file in folder.iterdir() if file.name.endswith(".csv")}
    if name not in files:
        raise ValueError(f"There is no data set {name!r}. Choose one of: {', '.join(sorted(files))}.")
    with files[name].open("rb") as stream:
        return pd.read_csv(stream)
