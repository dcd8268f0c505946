"""What compiled code does at a point where one of its guards fails."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.compiler.ir import CompilationError
from pyro_sshmc.compiler.trees import tensors_of

WORTH_RECORDING = 100
"""Eager evaluations that take about as long as the compilation of another path."""
MOST_RECORDINGS = 4
FREQUENT = 0.2
"""The share of points from which detours are most of a run's time."""

Compile = Callable[[Callable[[Any], None], Any], Callable[[], None]]
"""Compiles a function of some memory along the path that it takes now, and binds it to that memory."""


class Host(NamedTuple):
    """What the owner of a program lends to its detours."""

    lock: AbstractContextManager[Any] = nullcontext()
    """Held while the original Python code runs."""
    complain: Callable[[str, float], None] = lambda reason, share: None
    """Hears once of a guard that fails often."""


class Region(NamedTuple):
    """A guarded function of tensors. Its call-back gets the failed guard's number and a count of calls first."""

    function: Callable[..., Sequence[Tensor]]
    reasons: list[str]


class _Recording:
    """The function along one more of its paths."""

    def __init__(
        self, function: Callable[..., Any], inputs: Sequence[Tensor], like: Sequence[Tensor], build: Compile
    ) -> None:
        def attempt(memory: Any) -> None:
            flow.assign(memory[1:], flow.recorder.get().attempt(function, memory[0]))

        inputs, like = (
            [each.clone(memory_format=torch.contiguous_format) for each in part] for part in (inputs, like)
        )
        self._memory = inputs, like, torch.zeros((), dtype=torch.int32, device="cpu")
        self._run = build(attempt, self._memory)

    def __call__(self, inputs: Sequence[Tensor]) -> Sequence[Tensor] | None:
        flow.assign(self._memory[0], inputs)
        self._run()
        return None if self._memory[2].item() else self._memory[1]


class Detour:
    """Evaluates a region by another recording if one fits, and eagerly otherwise. Each binding has its own."""

    def __init__(self, region: Region, host: Host, build: Compile) -> None:
        self._region, self._host, self._build = region, host, build
        self._recordings: list[_Recording] = []
        self._eager = self._taken = 0
        self._complained = False

    def __call__(self, guard: Tensor, calls: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
        found = next((results for each in self._recordings if (results := each(inputs)) is not None), None)
        if found is None:
            with self._host.lock:
                found = tensors_of(self._region.function(*(each.clone() for each in inputs)))
                # Where the function is not defined, a trajectory ends: such points are few, and have no path.
                if not found[0].isfinite().all():
                    return found
                self._eager += 1
                if not self._eager % WORTH_RECORDING and self._eager <= MOST_RECORDINGS * WORTH_RECORDING:
                    self._record(inputs, found)
        self._taken += 1
        if not self._complained and self._taken > max(2 * WORTH_RECORDING, FREQUENT * int(calls)):
            self._complained = True
            self._host.complain(self._region.reasons[int(guard) - 1], self._taken / int(calls))
        return found

    def _record(self, inputs: Sequence[Tensor], expected: Sequence[Tensor]) -> None:
        try:
            recording = _Recording(self._region.function, inputs, expected, self._build)
        except CompilationError:
            return
        found, tolerance = recording(inputs), torch.finfo(expected[0].dtype).eps ** (1 / 3)
        if found is not None and all(
            (first - second).norm() <= tolerance * (1 + first.norm())
            for first, second in zip(expected, found, strict=True)
        ):
            self._recordings.append(recording)
