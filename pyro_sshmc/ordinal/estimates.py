"""The table of a fitted model's parameters, and the check that they describe a distribution."""

import pandas as pd
import torch
from scipy import special

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.inference import Solution
from pyro_sshmc.ordinal.structure import Structure
from pyro_sshmc.ordinal.two_step import check_definite


def parameter_table(structure: Structure, solution: Solution) -> pd.DataFrame:
    """A row for every term, threshold, scale factor and intercept, in lavaan's order."""
    model, row, column = structure.model, structure.row, structure.column
    paths, residual, _, covariance = structure.matrices(solution.parameters)
    spread, errors = covariance.diagonal().sqrt(), solution.vcov.diagonal().sqrt()
    values = paths[row, column].where(structure.is_path, residual[row, column])
    # A variance becomes a share of the total; a covariance becomes the correlation of the residuals.
    own = residual.diagonal().abs().sqrt()
    divisor = (spread[row] ** 2).where(row == column, own[row] * own[column])
    standardised = values / (spread[row] / spread[column]).where(structure.is_path, divisor)
    numbers = torch.stack(
        [values, errors[structure.slot].where(structure.free, 0.0), standardised], 1
    ).tolist()
    rows = [(t.lhs, t.op, t.rhs, *entry, t.label) for t, entry in zip(model.terms, numbers, strict=True)]

    cut = structure.first_threshold
    thresholds = solution.parameters[cut:]
    numbers = torch.stack(
        [thresholds, errors[cut:], thresholds / spread[structure.threshold_item]], 1
    ).tolist()
    written = sum(term.line > 0 for term in model.terms)
    rows[written:written] = [
        (*name.rpartition("|"), *entry, "")
        for name, entry in zip(structure.names[cut:], numbers, strict=True)
    ]
    scales = (1 / spread).tolist()
    rows += [
        (name, "~*~", name, 1.0 if model.delta else scales[k], 0.0, 1.0, "")
        for k, name in enumerate(model.items)
    ]
    rows += [(name, "~1", "", 0.0, 0.0, 0.0, "") for name in structure.variables]

    table = pd.DataFrame(rows, columns=["lhs", "op", "rhs", "est", "se", "std_all", "label"])
    z, margin = table["est"] / table["se"].where(table["se"] > 0), special.ndtri(0.975) * table["se"]
    table = table.assign(z=z, pvalue=2 * special.ndtr(-z.abs()))
    table = table.assign(ci_lower=table["est"] - margin, ci_upper=table["est"] + margin)
    return table[["lhs", "op", "rhs", "est", "se", "z", "pvalue", "ci_lower", "ci_upper", "std_all", "label"]]


def check_admissible(structure: Structure, solution: Solution) -> list[str]:
    """Notes on negative variances and on covariances that no distribution has."""
    residual = structure.matrices(solution.parameters).residual
    variances = zip(structure.variables, residual.diagonal().tolist(), strict=True)
    negative = [f"{name} ({variance:.3g})" for name, variance in variances if variance < -1e-8]
    if negative:
        return [
            f"The estimate is a negative variance for {listing(negative)}. The model may be wrong there, or "
            "the sample too small for it."
        ]
    return check_definite("factor and residual covariance", residual, structure.variables)
