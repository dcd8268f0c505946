"""The search for a structural model's lowest minimum, from as many starting values as it takes."""

import math

import torch

from pyro_sshmc.messages import listing
from pyro_sshmc.ordinal.moments import CHUNK, Moments
from pyro_sshmc.ordinal.optimise import Minimum, check_identified, minimise_each, undetermined
from pyro_sshmc.ordinal.start import starting_values
from pyro_sshmc.ordinal.structure import Structure

_ROUND = 40
"""The steps between two looks at the searches. A well-behaved model needs fewer."""
_FEWEST_STARTS, _MOST_STARTS = 4, 12
_SURVIVORS = (12, 6, 3, 2, 1)
"""The most searches that go on after each round."""
_LARGE, _INFINITE = 30.0, 1e3
"""A search is given up once a path or a variance is this many times the size that its variables' units give it."""
_NEARLY = 1.25
"""A finite minimum stands if its discrepancy is within this factor of what endless parameters approach."""


def search(structure: Structure, moments: Moments, max_iterations: int) -> Minimum:
    """Minimise from the best guess, and also from other starting values unless that goes smoothly."""
    problem, start = structure.problem, starting_values(structure, moments, 0)
    if not structure.implied(start).isfinite().all():
        raise ValueError(
            "The fixed and starting values imply no correlations: an item has no positive variance, or paths "
            "cancel in a loop. Change those values."
        )
    check_identified(problem, moments, start, structure.model.advise)
    steps = min(_ROUND, max_iterations)
    found = minimise_each(problem, moments, start[None], steps)
    # Searches that run side by side cost little more than one, as long as their slopes are small.
    batch = max(1, CHUNK // max(1, len(start) * len(moments.statistics)))
    if not found[0].converged or (batch >= _MOST_STARTS and _may_be_local(structure, found[0])):
        count = min(max(batch, _FEWEST_STARTS), _MOST_STARTS)
        others = torch.stack([starting_values(structure, moments, 1 + k) for k in range(count)])
        found += [end for part in others.split(batch) for end in minimise_each(problem, moments, part, steps)]
    for turn, done in enumerate(range(steps, max_iterations, _ROUND)):
        going = _promising(structure, found)[: _SURVIVORS[min(turn, len(_SURVIVORS) - 1)]]
        for part in (going[k : k + batch] for k in range(0, len(going), batch)):
            points = torch.stack([found[k].parameters for k in part])
            ends = minimise_each(problem, moments, points, min(_ROUND, max_iterations - done))
            for k, end in zip(part, ends, strict=True):
                found[k] = end
    best = _choose(structure, moments, found)
    return best._replace(parameters=structure.orient(best.parameters))


def _may_be_local(structure: Structure, minimum: Minimum) -> bool:
    """Bifactor models and improper solutions are where a lower minimum often lies elsewhere."""
    roles, residual = structure.model.roles, structure.matrices(structure.values(minimum.parameters)).residual
    lowest = torch.linalg.eigvalsh(residual / structure.units / structure.units[:, None])[:, 0]
    return any(map(roles.general_factor, roles.factors)) or bool((lowest < -1e-8).any())


def _promising(structure: Structure, found: list[Minimum]) -> list[int]:
    """The unfinished searches that could still be chosen, from the lowest."""
    bar = min((end.discrepancy for end in found if end.converged), default=math.inf) * (1 - 1e-6)
    going = [k for k, end in enumerate(found) if not end.converged and end.discrepancy < bar]
    sizes = {k: max(_sizes(structure, found[k]).values()) for k in going}
    # A search that is already far out, and behind one that was given up, is following it.
    endless = min((found[k].discrepancy for k in going if sizes[k] >= _INFINITE), default=math.inf)
    finite = [k for k in going if sizes[k] < (_INFINITE if found[k].discrepancy < endless else _LARGE)]
    return sorted(finite, key=lambda k: found[k].discrepancy)


def _sizes(structure: Structure, end: Minimum) -> dict[str, float]:
    """The size of each path and each (co)variance in its variables' units, in the group where it is largest."""
    values = structure.values(end.parameters)
    residual = structure.matrices(values).residual[:, structure.row, structure.column]
    sizes = (values.where(structure.is_path, residual) / structure.term_units).abs().amax(0).tolist()
    terms = zip(structure.model.terms, sizes, strict=True)
    return {term.name: size for term, size in terms if term.op in ("=~", "~", "~~")}


def _choose(structure: Structure, moments: Moments, found: list[Minimum]) -> Minimum:
    """The lowest minimum, or else the lowest end, with a note on what runs away. A tie goes to the first."""
    found = [end for end in found if math.isfinite(end.discrepancy)] or found
    lowest = min(found, key=lambda end: end.discrepancy)
    if len(found) == 1 and lowest.converged:
        return lowest
    best, slack = None, 1e-6 * max(lowest.discrepancy, moments.noise)
    for end in found:
        better = end.converged and (best is None or end.discrepancy < best.discrepancy - slack)
        if better and not undetermined(structure.problem, moments.whiten(structure.slopes(end.parameters))):
            best = end
    if best is not None and best.discrepancy <= lowest.discrepancy + slack:
        return best
    sizes = _sizes(structure, lowest)
    largest = max(sizes.values())
    names = listing(name for name, size in sizes.items() if size >= largest**0.4)
    if best is not None and best.discrepancy <= _NEARLY * lowest.discrepancy:
        return best._replace(
            note=f"This is a local minimum. The chi-square falls from {best.discrepancy:.2f} to "
            f"{lowest.discrepancy:.2f} or less in another direction, where {names} grow large and no minimum was "
            "found. The data say little about that part of the model."
        )
    if largest < _LARGE:
        return lowest
    return lowest._replace(
        converged=False,
        note=f"The fit keeps improving as {names} grow without bound, so these data seem to have no finite "
        "estimate. Usually a factor has shrunk to one indicator, or its first indicator hardly measures it: "
        "drop that factor, make its loadings equal, or put another indicator first.",
    )
