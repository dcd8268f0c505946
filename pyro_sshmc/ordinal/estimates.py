"""The tables of a fitted model's parameters, and the check that they describe a distribution."""

from collections.abc import Callable

import pandas as pd
import torch
from scipy import special
from torch import Tensor

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.expressions import evaluate
from pyro_sshmc.ordinal.inference import Solution
from pyro_sshmc.ordinal.structure import Matrices, Structure
from pyro_sshmc.ordinal.two_step import check_definite


def parameter_table(structure: Structure, solution: Solution) -> pd.DataFrame:
    """A row for every term of every group, and then for every defined parameter, in lavaan's order."""
    values = structure.values(solution.parameters)
    shown = completed(structure, values)
    errors = values.new_zeros(values.shape).masked_scatter(
        structure.free, solution.vcov.diagonal().sqrt()[structure.slot[structure.free]]
    )
    defined, slopes = _defined(structure, shown)
    defined_errors = _errors(structure, solution, slopes)
    table = _table(
        structure, torch.cat([shown.flatten(), defined]), torch.cat([errors.flatten(), defined_errors])
    )
    standard = standardise(structure, values)
    model = structure.model
    return table.assign(
        std_all=torch.cat([standard.flatten(), _defined(structure, standard)[0]]).tolist(),
        label=[term.label for terms in [*model.groups, model.definitions] for term in terms],
    )


def standardised_table(structure: Structure, solution: Solution) -> pd.DataFrame:
    """The same rows for variables of variance one, with standard errors by the delta method."""
    values = structure.values(solution.parameters)
    standard = standardise(structure, values)
    # The groups do not touch each other, so their sum has all their derivatives.
    blocks = _jacobian(lambda v: standardise(structure, v).sum(0), values).movedim(1, 0)
    errors = []
    for free, slot, block in zip(structure.free, structure.slot, blocks, strict=True):
        vcov = solution.vcov[slot[free]][:, slot[free]]
        errors.append((block[:, free] @ vcov * block[:, free]).sum(1).clamp(min=0).sqrt())
    defined, slopes = _defined(structure, standard)
    errors.append(_errors(structure, solution, torch.einsum("dgi,gij->dgj", slopes, blocks)))
    # A constant, such as a factor's variance, is left with a derivative of rounding error.
    rounded = torch.cat(errors).where(~(torch.cat(errors) < 1e-12), 0.0)
    estimates = torch.cat([standard.flatten(), defined])
    return _table(structure, estimates, rounded.where(~estimates.isnan(), torch.nan))


def explained_shares(structure: Structure, solution: Solution) -> tuple[list[str], Tensor]:
    """The variables that depend on others, and each group's R² of them, or NaN for a negative variance."""
    roles, solved = structure.model.roles, structure.matrices(structure.values(solution.parameters))
    dependent = [k for k, name in enumerate(roles.variables) if name in roles.indicators + roles.outcomes]
    shares = 1 - (solved.residual / solved.marginal).diagonal(dim1=1, dim2=2)[:, dependent]
    return [roles.variables[k] for k in dependent], shares.where(shares <= 1, torch.nan)


def completed(structure: Structure, values: Tensor, solved: Matrices | None = None) -> Tensor:
    """The terms' values, with the derived ones filled in."""
    solved = solved or structure.matrices(values)
    values = solved.residual[:, structure.row, structure.column].where(structure.is_covariance, values)
    return solved.scale[:, structure.row.where(structure.is_scale, 0)].where(structure.is_scale, values)


def standardise(structure: Structure, values: Tensor) -> Tensor:
    """Each term's value if every variable had a variance of one."""
    solved = structure.matrices(values)
    divisors = units(structure, solved)
    # Dividing by NaN would spoil the derivatives of every other term.
    standard = completed(structure, values, solved) / divisors.nan_to_num(1.0)
    return standard.where(~divisors.isnan(), torch.nan).where(~structure.is_scale, 1.0)


def units(structure: Structure, solved: Matrices) -> Tensor:
    """What standardising divides each term by.

    A variance becomes a share of the total, and a covariance becomes the correlation of the residuals.
    """
    row, column, between = structure.row, structure.column, structure.is_covariance & ~structure.is_variance
    total, own = (matrix.diagonal(dim1=1, dim2=2) for matrix in (solved.marginal, solved.residual))
    squares = total[:, row] / total[:, column].where(structure.is_path, 1.0)
    squares = (own[:, row] * own[:, column]).abs().where(between, squares)
    squares = (total[:, row] ** 2).where(structure.is_variance, squares)
    # The square root must not see a term that has none, or its gradient would spoil all others.
    real = (squares > 0) & (between | ((total[:, row] > 0) & (total[:, column] > 0)))
    return squares.where(real, 1.0).sqrt().where(real, torch.nan)


def _jacobian(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    return torch.autograd.functional.jacobian(function, point, vectorize=True)


def _defined(structure: Structure, values: Tensor) -> tuple[Tensor, Tensor]:
    """The defined parameters at some values of the terms, and their derivatives in those."""
    model = structure.model
    if not model.definitions:
        return values.new_zeros(0), values.new_zeros(0, *values.shape)
    with torch.enable_grad():
        point = values.clone().requires_grad_()
        flat = point.flatten()
        known = {label: flat[k] for label, k in model.labelled().items()}
        for term in model.ordered_definitions():
            known[term.lhs] = evaluate(term.expression, known, values)
        results = [known[term.lhs] for term in model.definitions]
        slopes = [
            torch.autograd.grad(result, point, retain_graph=True)[0]
            if result.requires_grad
            else torch.zeros_like(values)
            for result in results
        ]
    return torch.stack(results).detach(), torch.stack(slopes)


def _errors(structure: Structure, solution: Solution, slopes: Tensor) -> Tensor:
    """The standard errors of functions, from their derivatives in each group's terms."""
    free = structure.free
    rows = slopes.new_zeros(len(slopes), len(solution.vcov)).index_add(
        1, structure.slot[free], slopes[:, free]
    )
    return (rows @ solution.vcov * rows).sum(1).clamp(min=0).sqrt()


def _table(structure: Structure, values: Tensor, errors: Tensor) -> pd.DataFrame:
    model = structure.model
    numbered = [*enumerate(model.groups, 1), (0, model.definitions)]
    names = [(term.lhs, term.op, term.rhs, group) for group, terms in numbered for term in terms]
    table = pd.DataFrame(names, columns=["lhs", "op", "rhs", "group"])
    table = table.assign(est=values.tolist(), se=errors.tolist())
    z, margin = table["est"] / table["se"].where(table["se"] > 0), special.ndtri(0.975) * table["se"]
    table = table.assign(z=z, pvalue=2 * special.ndtr(-z.abs()))
    return table.assign(ci_lower=table["est"] - margin, ci_upper=table["est"] + margin)


def check_admissible(structure: Structure, solution: Solution) -> list[list[str]]:
    """Each group's notes on negative variances and on covariances that no distribution has."""
    notes = []
    for residual in structure.matrices(structure.values(solution.parameters)).residual:
        scaled = residual / structure.units / structure.units[:, None]
        variances = zip(structure.variables, residual.diagonal().tolist(), scaled.diagonal(), strict=True)
        negative = [f"{name} ({variance:.3g})" for name, variance, size in variances if size < -1e-8]
        if negative:
            advice = "The model may be wrong there, or the sample too small for it."
            notes.append([f"The estimate is a negative variance for {listing(negative)}. {advice}"])
        else:
            notes.append(check_definite("factor and residual covariance", scaled, structure.variables))
    return notes
