"""Sees the ATen operations that torch code and its autograd passes run.

This is the one module that touches private PyTorch interfaces. It is imported on first use, and whatever goes
wrong in it ends in the eager fallback.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from pyro_sshmc.compiler.ir import CompilationError
from pyro_sshmc.compiler.places import place
from pyro_sshmc.compiler.trees import tensors_of

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
REINTERPRETING = {"view_as_real", "view_as_complex", "_conj", "_neg_view"}
_FILLED = ("zeros", "ones", "full", "empty", "empty_strided")
FACTORIES = {
    "scalar_tensor",
    *(form.format(name) for name in _FILLED for form in ("{}", "new_{}", "{}_like")),
}
"""They fill a tensor with one number, and read no entry of another."""
READS_A_VALUE = (
    "it reads a latent value in Python, as .item(), math and NumPy do; use torch's functions and torch.where"
)


class Operator(NamedTuple):
    name: str
    is_view: bool
    mutates: bool
    composite: bool
    random: bool
    pointwise: bool
    returns_value: bool
    """It gives Python a number that depends on the entries."""
    shape_varies: bool


@cache
def describe(func: Any) -> Operator:
    name, tags = func.overloadpacket.__name__, func.tags
    is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in tags
    return Operator(
        name=name,
        is_view=is_view and name not in REINTERPRETING,
        mutates=func._schema.is_mutable,
        composite=torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE),
        # Attention draws only for dropout, which the comparison with eager code would show.
        random=torch.Tag.nondeterministic_seeded in tags and "attention" not in name,
        pointwise=torch.Tag.pointwise in tags or name == "_to_copy",
        returns_value=torch.Tag.data_dependent_output in tags or name == "is_nonzero",
        shape_varies=torch.Tag.dynamic_output_shape in tags,
    )


def written_by(func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    """The arguments that an operator changes in place."""
    declared = func._schema.arguments
    given = dict(zip((each.name for each in declared), args, strict=False)) | kwargs
    return tensors_of([given.get(each.name) for each in declared if each.is_write])


def direct(func: Any) -> Callable[..., Any]:
    """The operator without the Python frame around it."""
    return func._op


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor with memory behind one that ``torch.func`` has wrapped."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def is_transformed() -> bool:
    """Whether this runs under ``torch.func.vmap`` or one of its kind."""
    return torch._C._are_functorch_transforms_active()


def operations_so_far() -> int:
    """The number of nodes that autograd has made on this thread."""
    return torch._C._autograd._get_sequence_nr()


def number_of(node: Any) -> int:
    """The value that ``operations_so_far`` had when autograd made a node."""
    return node._sequence_nr()


def below_autograd() -> AbstractContextManager[Any]:
    """Operations skip autograd's keeping of graphs, views and versions."""
    return torch._C._AutoDispatchBelowADInplaceOrView()


@contextmanager
def paused() -> Iterator[None]:
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        yield


class Observer(TorchDispatchMode):
    """Hands each operation to ``handle``. A model cannot hide a failure from it by catching the exception."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Guarding against Dynamo would import it, which takes seconds.

    def __init__(self) -> None:
        super().__init__()
        self.refusal: CompilationError | None = None
        self.decisions = 0
        """Values that were given to Python behind a guard."""
        self.copies = 0
        """Tensors that were made from Python's numbers."""
        self.guarded_error: Exception | None = None
        """An error that a guard accounts for."""

    def is_dynamic(self, tensor: Tensor) -> bool:
        """Whether the tensor depends on what may change from one run to the next."""
        raise NotImplementedError

    def handle(self, func: Any, operator: Operator, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def refuse(self, reason: str) -> CompilationError:
        self.refusal = self.refusal or CompilationError(reason + place())
        return self.refusal

    def within(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """From ``handle``, run a function whose operations are handled in turn."""
        torch._C._push_on_torch_dispatch_stack(self)
        try:
            return function(*args, **kwargs)
        finally:
            torch._C._pop_torch_dispatch_stack(None)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operator, kwargs = describe(func), kwargs or {}
        with torch._C.DisableTorchFunction():
            try:
                if operator.composite:
                    return self.within(func._op_dk, _COMPOSITE, *args, **kwargs)
                if operator.random:
                    raise CompilationError("it draws random numbers outside pyro.sample")
                self.copies += operator.name == "lift_fresh"
                return self.handle(func, operator, args, kwargs)
            except CompilationError as error:
                raise self.refuse(str(error)) from None
            except Exception as error:
                if error is not self.guarded_error and any(map(self.is_dynamic, tensors_of((args, kwargs)))):
                    self.refuse(f"{operator.name} raised {type(error).__name__}: {error}")
                raise
