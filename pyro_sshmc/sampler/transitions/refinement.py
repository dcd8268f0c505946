"""Redoes a rough step in finer steps, reversibly, after WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu 2025).

The step is cut into 1, 2, 4, … pieces, until its energy error is small. The way back would be cut in the same way
only if every coarser cut fails from the end too. Where one passes, the step has no inverse and must not be taken.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.compiler.trees import leaves, with_leaves

ROUGH = 5.0
"""The energy error past which a whole step is redone. A tuned step in a healthy posterior stays far below it."""
SMOOTH = 1.0
"""The error that a step must keep to once it is cut, so that it leaves the trajectory a fair weight."""
MOST_PIECES = 32

Simulate = Callable[[Any, Tensor, flow.Count], tuple[Any, Tensor, flow.Count]]
"""From a start, each chain's share of the step (negative: backwards) and the number of such pieces, to the end, the
change of energy and the number of gradients."""


class Refined(NamedTuple):
    end: Any
    reversible: Tensor
    gradients: Tensor


class _Search(NamedTuple):
    pieces: flow.Count
    """Of the next attempt: negative for a check backwards, and zero when all is done."""
    pending: Tensor
    chosen: Tensor
    """The pieces of each chain's step."""
    result: Refined


def select(mask: Tensor, first: Any, second: Any) -> Any:
    """For each chain, its row of one of two nests of tensors."""
    pairs = zip(leaves(first), leaves(second), strict=True)
    return with_leaves(first, [torch.where(mask.reshape(-1, *[1] * (x.dim() - 1)), x, y) for x, y in pairs])


def refine(
    simulate: Simulate,
    start: Any,
    end: Any,
    pending: Tensor,
    pieces: flow.Count,
    adapting: Tensor,
    like: Tensor,
) -> Refined:
    """Take the step for the ``pending`` chains, in ``pieces`` or more. The others keep ``end``, as all do at zero.

    No step is cut while the step size is ``adapting``: that must see the errors of whole steps.
    ``like`` has a number for each chain.
    """
    zeros = torch.zeros_like(like)
    most = flow.choose(flow.host(adapting) > 0, 1, MOST_PIECES)

    def attempt(search: _Search) -> _Search:
        signed, (best, reversible, gradients) = zeros + search.pieces, search.result
        count, back = signed.abs(), signed < 0
        end, error, cost = simulate(select(back, best, start), 1 / signed, abs(search.pieces))
        passes = error.abs() <= torch.where(count == 1, ROUGH, error.new_full((), SMOOTH))
        checked = back & reversible & (count < search.chosen)
        taken = search.pending & (passes | (count >= most))
        result = Refined(
            select(taken, end, best),
            reversible & ~(checked & passes),
            gradients + (search.pending | checked) * cost,
        )
        pending = search.pending & ~taken
        chosen = torch.where(taken & error.isfinite(), count, search.chosen)
        check = torch.where(back, 2 * count, 1.0)
        unchecked = (result.reversible & (check < chosen)).any()
        following = torch.where(pending.any(), 2 * count, torch.where(unchecked, -check, 0.0))
        return _Search(flow.host(following[0].long()), pending, chosen, result)

    first = _Search(pieces, pending, zeros, Refined(end, zeros == 0, zeros))
    return flow.while_loop(lambda search: search.pieces != 0, attempt, first).result
