"""Compiled functions, and their binding to memory."""

import ctypes
import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.compiler.detours import Detour, Host, Region
from pyro_sshmc.compiler.ir import CompilationError, View
from pyro_sshmc.compiler.places import place_of
from pyro_sshmc.compiler.progress import doing
from pyro_sshmc.compiler.source import ALIGNMENT, Source
from pyro_sshmc.compiler.toolchain import load_library
from pyro_sshmc.compiler.trees import leaves

LARGEST_OPTIMISED = 12_000
"""Statements past which full optimisation would take minutes."""
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)


class _Call(NamedTuple):
    function: Callable[..., Sequence[Tensor]]
    inputs: list[Tensor]
    outputs: list[Tensor]
    failed: Tensor | None

    def run(self) -> None:
        try:
            for output, result in zip(self.outputs, self.function(*self.inputs), strict=True):
                if result.shape != output.shape:
                    raise RuntimeError(
                        f"A result has shape {result.shape}, and was recorded as {output.shape}."
                    )
                output.copy_(result)
        except Exception as error:
            undefined = isinstance(error, ValueError | torch.linalg.LinAlgError)
            if self.failed is not None:
                self.failed.fill_(True)
            elif not undefined or isinstance(self.function, Detour):
                raise
            for output in self.outputs:
                output.fill_(math.nan if output.is_floating_point() else 0)


def _serve(calls: Sequence[_Call], failures: list[BaseException]) -> Generator[int, int, None]:
    """Is sent a call's number, and yields whether native code must stop, since no exception can pass through it.

    A generator resumes inside its ``try``. A function would meet a pending Ctrl-C before its own, and lose it.
    """
    stop = 0
    while True:
        try:
            while True:
                number = yield stop
                calls[number].run()
                stop = 0
        except GeneratorExit:
            return
        except BaseException as error:
            stop = 1
            failures.append(error)


class Program:
    """Functions of a nest of tensors, as native code that reads and writes those tensors in place."""

    def __init__(self, source: Source, memory: Any) -> None:
        self._library = load_library(source.text, 3 if source.statements <= LARGEST_OPTIMISED else 1)
        self._tensors, self._offsets, self.workspace = source.tensors, source.offsets, source.workspace
        self._signature = [(leaf.shape, leaf.dtype) for leaf in leaves(memory)]
        self._calls = source.callbacks
        self.callbacks = [each for each in source.callbacks if not isinstance(each.function, Region)]
        """The operations that torch runs."""
        self.statements = source.statements
        self.rounding = max(
            (torch.finfo(each).eps for each in source.dtypes if each.is_floating_point), default=0.0
        )
        """The machine epsilon of the narrowest type that it computes in."""

    def bind(self, memory: Any, host: Host | None = None) -> Callable[[str], None]:
        """A way to run the functions, by name, on this memory. Threads may run separate bindings at once."""
        variables = leaves(memory)
        if [(leaf.shape, leaf.dtype) for leaf in variables] != self._signature or not all(
            leaf.is_contiguous() and leaf.device.type == "cpu" for leaf in variables
        ):
            raise ValueError("The memory is not laid out as that for which the program was compiled.")
        workspace = torch.zeros(self.workspace + ALIGNMENT, dtype=torch.uint8, device="cpu")
        workspace = workspace[-workspace.data_ptr() % ALIGNMENT :]
        tensors = {
            each: variables[each.value] if each.kind == "variable" else each.value for each in self._tensors
        }
        table = (ctypes.c_void_p * (len(tensors) + 1))(
            *(each.data_ptr() for each in (workspace, *tensors.values()))
        )

        def as_tensor(view: View) -> Tensor:
            buffer = view.buffer
            if buffer.kind == "literal":
                return torch.full((), buffer.value, dtype=buffer.dtype, device="cpu").expand(view.shape)
            if buffer.kind == "temporary":
                flat = workspace[self._offsets[buffer] :][: buffer.size * buffer.dtype.itemsize].view(
                    buffer.dtype
                )
            else:
                flat = tensors[buffer]
            return flat.as_strided(view.shape, view.strides, flat.storage_offset() + view.offset)

        calls = []
        for each in self._calls:
            function, outputs = each.function, [*map(as_tensor, each.outputs)]
            if isinstance(function, Region):
                function = Detour(function, host or Host(), _another_path)
            failed = outputs.pop() if each.reports else None
            calls.append(_Call(function, [*map(as_tensor, each.inputs)], outputs, failed))
        failures: list[BaseException] = []
        server = _serve(calls, failures)
        next(server)
        callback = _CALLBACK(server.send)

        def run(name: str, _alive: object = (workspace, tensors)) -> None:
            failures.clear()
            getattr(self._library, name)(table, callback)
            if failures:
                raise failures.pop()

        return run


def _another_path(function: Callable[[Any], None], memory: Any) -> Callable[[], None]:
    return partial(compile_functions({"attempt": function}, memory, hopeful=False).bind(memory), "attempt")


def compile_functions(
    functions: Mapping[str, Callable[[Any], Any]],
    memory: Any,
    *,
    hopeful: bool = True,
) -> Program:
    """Compile functions that take the memory, a nest of CPU tensors, and change it in place.

    Args:
        functions: By name.
        memory: The values at which they are recorded. It is not changed.
        hopeful: Record validations and factorisations as succeeding, even if they fail at these values.

    Raises:
        CompilationError: With the reason, for whatever stands in the way.
    """
    with refusing():
        from pyro_sshmc.compiler.recorder import Recorder

        with doing("recording the model"):
            blocks = Recorder(hopeful).record(functions, memory)
        with doing("writing the model's C++"):
            source = Source(blocks)
        return Program(source, memory)


@contextmanager
def refusing() -> Iterator[None]:
    """Whatever goes wrong inside is a reason to run eagerly."""
    try:
        yield
    except CompilationError:
        raise
    except Exception as error:
        reason = f"tracing it failed with {type(error).__name__}: {error}"
        raise CompilationError(reason + place_of(error)) from error
