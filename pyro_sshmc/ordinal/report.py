"""Results as text and as a heat map."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from pyro_sshmc.extras import require
from pyro_sshmc.ordinal.messages import NOT_CONVERGED

_INDICES = {
    "Chi-square": "chisq",
    "Degrees of freedom": "df",
    "P-value": "pvalue",
    "CFI": "cfi",
    "TLI": "tli",
    "RMSEA": "rmsea",
    "  90% interval, lower": "rmsea.ci.lower",
    "  90% interval, upper": "rmsea.ci.upper",
    "SRMR": "srmr",
}
_COLUMNS = {"est": "Estimate", "se": "SE", "z": "z", "pvalue": "P-value", "std_all": "Std.all"}


class Text(str):
    """A string that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def headline(measures: dict[str, float], converged: bool) -> str:
    """The test of fit in a few words."""
    suffix = ".scaled" if "chisq.scaled" in measures else ""
    test = f"chisq{suffix}={measures['chisq' + suffix]:.3f}, df={measures['df']}"
    return test if converged else f"DID NOT CONVERGE, {test}"


def summarise(
    title: str,
    measures: dict[str, float],
    parameters: pd.DataFrame,
    groups: list[str],
    notes: tuple[str, ...],
    converged: bool,
) -> Text:
    """The fit indices, each group's parameters by kind under its heading, and the warnings."""
    lines = [title] if converged else [NOT_CONVERGED, "", title]
    versions = {"Standard": "", "Scaled": ".scaled", "Robust": ".robust"}
    versions = {heading: suffix for heading, suffix in versions.items() if "cfi" + suffix in measures}
    names = [
        f"{t.lhs} {t.op} {t.rhs}".rstrip() + (f" ({t.label})" if t.label and t.op != ":=" else "")
        for t in parameters.itertuples()
    ]
    width = max(map(len, [*names, *_INDICES])) + 2
    lines += ["", _line("Fit", versions, width)]
    for label, key in _INDICES.items():
        lines.append(_line(f"  {label}", [measures.get(key + suffix) for suffix in versions.values()], width))
    op, same, estimated = parameters["op"], parameters["lhs"] == parameters["rhs"], parameters["se"] != 0
    sections = {
        "Loadings": op == "=~",
        "Regressions": op == "~",
        "Covariances": (op == "~~") & ~same,
        "Variances": (op == "~~") & same,
        "Thresholds": op == "|",
        "Intercepts": (op == "~1") & (estimated | (parameters["est"] != 0)),
        "Scale factors": (op == "~*~") & estimated,
    }
    numbers = parameters[list(_COLUMNS)].assign(se=parameters["se"].where(estimated)).to_numpy()

    def section(heading: str, chosen: pd.Series) -> list[str]:
        rows = [_line(f"  {names[k]}", numbers[k], width) for k in np.flatnonzero(chosen)]
        return ["", _line(heading, _COLUMNS.values(), width), *rows] if rows else []

    for number, group in enumerate(groups or [""], 1):
        lines += ["", group] if group else []
        for heading, chosen in sections.items():
            lines += section(heading, chosen & (parameters.get("group", 1) == number))
    lines += section("Defined parameters", op == ":=")
    if notes:
        lines += ["", "Warnings"]
        lines += [textwrap.fill(note, 100, initial_indent="  - ", subsequent_indent="    ") for note in notes]
    return Text("\n".join(lines))


def _line(label: str, cells: Any, width: int) -> str:
    return (label.ljust(width) + "".join(" " + _cell(cell).rjust(9) for cell in cells)).rstrip()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:z.3f}"
    return "" if value is None else str(value)


def heat_map(matrix: pd.DataFrame, title: str, limit: float, converged: bool, ax: Any) -> Any:
    """Draw a symmetric matrix on a diverging scale from −limit to limit, with its numbers if they fit."""
    count = len(matrix)
    if ax is None:
        side = min(4 + 0.15 * count, 14)
        _, ax = require("matplotlib.pyplot", "plot").subplots(figsize=(side + 1, side), layout="constrained")
    image = ax.imshow(matrix.to_numpy(), cmap="RdBu_r", vmin=-limit, vmax=limit)
    size = 9 if count <= 30 else 6
    ax.set_xticks(range(count), [str(name) for name in matrix.columns], rotation=90, fontsize=size)
    ax.set_yticks(range(count), [str(name) for name in matrix.index], fontsize=size)
    ax.set_title(title if converged else f"{title} (DID NOT CONVERGE)")
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    if count <= 12:
        for (i, j), value in np.ndenumerate(matrix.to_numpy()):
            colour = "white" if abs(value) > 0.6 * limit else "black"
            ax.text(j, i, f"{value:z.2f}", ha="center", va="center", color=colour, fontsize=8)
    return ax
