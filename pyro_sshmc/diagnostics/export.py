"""Groups of arrays as the container of whichever ArviZ is installed."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pyro_sshmc.extras import require
from pyro_sshmc.messages import listing, warn

SAMPLE_DIMS = ("chain", "draw")
UNSAMPLED = ("observed_data", "constant_data")
"""The groups whose arrays have no dimensions for chains and draws."""


def _free_names(names: Iterable[str], reserved: set[str], slashes: bool) -> dict[str, str]:
    """Each name, changed only if it is reserved or holds a slash that is not allowed."""
    chosen = {name: name for name in names}
    for name in chosen:
        if name in reserved or ("/" in name and not slashes):
            new = name if slashes else name.replace("/", "_")
            while new in reserved or new in chosen.values():
                new += "_"
            chosen[name] = new
    return chosen


def assemble(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    *,
    dims: Mapping[Any, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Any:
    """An ``InferenceData`` under ArviZ 0.23, and an ``xarray.DataTree`` under ArviZ 1.

    Args:
        groups: Arrays by group and name. Outside the groups of data, they begin with (chains, draws).
        dims: The names of the further dimensions, by an array's name, or by ``(group, name)`` for one group.
        coords: Labels, by dimension.
    """
    arviz = require("arviz", "plot")
    legacy = arviz.__version__.startswith("0.")
    axes: dict[tuple[str, str], list[str]] = {}
    for group, arrays in groups.items():
        for name, array in arrays.items():
            given = (dims or {}).get((group, name), (dims or {}).get(name, ()))
            count = np.ndim(array) - (0 if group in UNSAMPLED else len(SAMPLE_DIMS))
            axes[group, name] = [*given, *(f"{name}_dim_{axis}" for axis in range(len(given), count))]
    # A DataTree reads a slash as a path, and xarray takes an array with a dimension's name for its labels.
    new_dims = _free_names((dim for own in axes.values() for dim in own), set(SAMPLE_DIMS), legacy)
    new_names = _free_names((name for _, name in axes), {*SAMPLE_DIMS, *new_dims.values()}, legacy)
    if changed := [f"{old!r} is {new!r}" for old, new in new_names.items() if old != new]:
        warn(f"ArviZ cannot hold every name, so in the export {listing(changed)}.")
    labels = {new_dims.get(dim, dim): values for dim, values in (coords or {}).items()}

    def dataset(group: str) -> Any:
        leading = [] if group in UNSAMPLED else list(SAMPLE_DIMS)
        return arviz.dict_to_dataset(
            {new_names[name]: array for name, array in groups[group].items()},
            attrs={"inference_library": "pyro_sshmc"},
            # Labels of the draws are not those of warm-up's transitions.
            coords={dim: each for dim, each in labels.items() if dim != "draw" or "warmup" not in group},
            dims={new_names[name]: [new_dims[dim] for dim in axes[group, name]] for name in groups[group]},
            **{"default_dims" if legacy else "sample_dims": leading},
        )

    with warnings.catch_warnings():
        # ArviZ guesses that many short chains are a transposed array.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        datasets = {group: dataset(group) for group, arrays in groups.items() if arrays}
    return (
        arviz.InferenceData(**datasets) if legacy else require("xarray", "plot").DataTree.from_dict(datasets)
    )
