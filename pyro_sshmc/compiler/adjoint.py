"""A scan as two native loops: one forwards, and one backwards for its gradient.

The step runs once, and leaves one autograd graph. What that graph saves is kept for every turn, and the backward
loop runs the same graph on each turn's values.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_sshmc.compiler import flow
from pyro_sshmc.compiler.tracing import is_transformed, number_of, operations_so_far
from pyro_sshmc.compiler.trees import map_leaves, tensors_of, with_tensors


class _Step(TorchFunctionMode):
    """One run of the step. Each differentiable tensor that it takes from around it gets an alias.

    A derivative by an alias counts only the step's own use, even if one such tensor was computed from another.
    """

    def __init__(self, step: Callable[[Any, Any], Any], carry: Any, xs: Any) -> None:
        super().__init__()
        self._step, self._carry, self._xs = step, carry, xs
        self.closure: dict[Tensor, Tensor] = {}
        self.saved: list[Tensor] = []

    def _own(self, leaf: Any) -> Any:
        if not isinstance(leaf, Tensor) or not leaf.requires_grad or any(leaf is x for x in self.inputs):
            return leaf
        if leaf.grad_fn is not None and number_of(leaf.grad_fn) >= self._start:
            return leaf
        if leaf not in self.closure:
            with torch.enable_grad():
                self.closure[leaf] = leaf.view_as(leaf)
        return self.closure[leaf]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_leaves(self._own, (tuple(args), kwargs or {}))
        return func(*args, **kwargs)

    def _pack(self, tensor: Tensor) -> int:
        self.saved.append(tensor.detach())
        return len(self.saved) - 1

    def __call__(self, carry: list[Tensor], rows: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        wanted = [*(x.is_floating_point() for x in carry), *(x.requires_grad for x in tensors_of(self._xs))]
        self.inputs = [
            x.detach().requires_grad_(flag) for x, flag in zip([*carry, *rows], wanted, strict=True)
        ]
        self._start = operations_so_far()
        with torch.autograd.graph.saved_tensors_hooks(self._pack, lambda number: self.saved[number]), self:
            result = self._step(*with_tensors((self._carry, self._xs), self.inputs))
        self.result = map_leaves(self._own, result)
        self.outputs = tensors_of(self.result)
        self.varying = [k for k, x in enumerate(self.saved) if flow.recorder.get().varies(x)]
        values = [x.detach() for x in self.outputs]
        return values[: len(carry)], [*values[len(carry) :], *(self.saved[k] for k in self.varying)]

    def is_closed(self) -> bool:
        """Whether the graph leads only to inputs and aliases. A custom autograd function can get past those."""
        seen = {alias.grad_fn for alias in self.closure.values()}
        pending = [x.grad_fn for x in self.outputs]
        while pending:
            node = pending.pop()
            if node is None or node in seen:
                continue
            seen.add(node)
            if hasattr(node, "variable"):
                if not any(node.variable is x for x in self.inputs):
                    return False
            elif number_of(node) < self._start:
                return False
            pending += [parent for parent, _ in node.next_functions]
        return True


class _Scan(torch.autograd.Function):
    """Joins the results of a loop that has run to the carry, the xs and the closure."""

    @staticmethod
    def forward(ctx: Any, step: _Step, results: Sequence[Tensor], carried: int, *inputs: Tensor) -> Any:
        ctx.step, ctx.carried, count = step, carried, len(step.outputs)
        ctx.length = len(inputs[carried])
        histories = dict(zip(step.varying, results[count:], strict=True))
        ctx.save_for_backward(*(histories.get(k, x) for k, x in enumerate(step.saved)))
        ctx.set_materialize_grads(False)
        return tuple(x.detach() for x in results[:count])

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> Any:
        step, carried = ctx.step, ctx.carried
        step.saved = list(ctx.saved_tensors)
        sources = [*step.inputs, *step.closure.values()]
        moving = [k for k, x in enumerate(sources) if x.requires_grad]
        state = [k for k in moving if k < carried]
        rows = [k for k in moving if carried <= k < len(step.inputs)]
        around = moving[len(state) + len(rows) :]
        given = [k for k in range(carried, len(gradients)) if gradients[k] is not None]

        def turn(totals: list[Tensor], values: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
            for k, value in zip(step.varying, values[len(given) :], strict=True):
                step.saved[k] = value
            seeds = [*zip(state, totals, strict=False), *zip(given, values, strict=False)]
            seeds = [(k, seed) for k, seed in seeds if step.outputs[k].requires_grad]
            slopes = torch.autograd.grad(
                [step.outputs[k] for k, _ in seeds],
                [sources[k] for k in moving],
                [seed for _, seed in seeds],
                retain_graph=True,
                materialize_grads=True,
            )
            found = dict(zip(moving, slopes, strict=True))
            sums = [total + found[k] for k, total in zip(around, totals[len(state) :], strict=True)]
            return [*(found[k] for k in state), *sums], [found[k] for k in rows]

        start = [
            torch.zeros_like(sources[k]) if k >= carried or gradients[k] is None else gradients[k]
            for k in state + around
        ]
        tables = [*(gradients[k] for k in given), *(step.saved[k] for k in step.varying)]
        totals, by_rows = flow.recorder.get().scan(turn, start, tables, ctx.length, reverse=True)
        found = dict(zip(state + around + rows, [*totals, *by_rows], strict=True))
        return None, None, None, *map(found.get, range(len(sources)))


def record_scan(step: Callable[[Any, Any], Any], carry: Any, xs: Any, length: int) -> tuple[Any, Any] | None:
    """The last carry and the stacked ys; or ``None``, if the loop must be written out."""
    if is_transformed():
        raise RuntimeError("A scan is recorded for one chain at a time.")  # The chains then take turns.
    run, start, tables = _Step(step, carry, xs), tensors_of(carry), tensors_of(xs)
    if (found := flow.recorder.get().scan_if_uniform(run, start, tables, length)) is None:
        return None
    results = [*found[0], *found[1]]
    if not any(x.requires_grad for x in run.outputs):
        return with_tensors(run.result, results)
    if not run.is_closed():
        return None
    # As views, the inputs pass through the aliases of any scan around this one.
    inputs = [x.view_as(x) for x in (*start, *tables, *run.closure)]
    return with_tensors(run.result, _Scan.apply(run, results, len(start), *inputs))
