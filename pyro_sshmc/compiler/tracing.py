"""Records the ATen operations that torch code and its autograd passes run.

This is the one module that touches private PyTorch interfaces. It is imported on first use, and whatever goes
wrong in it ends in the eager fallback.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from pyro_sshmc.compiler import elementwise, linalg, sparse, structural
from pyro_sshmc.compiler.builder import Builder
from pyro_sshmc.compiler.decompositions import DECOMPOSITIONS
from pyro_sshmc.compiler.ir import C_TYPES, CompilationError, View
from pyro_sshmc.compiler.products import cumulative_product
from pyro_sshmc.compiler.storage import Storages, fills_storage
from pyro_sshmc.compiler.trees import leaves, map_leaves

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_RULES = structural.RULES | linalg.RULES | sparse.RULES
_FILLED = {"zeros", "ones", "full", "empty", "empty_strided"}
_FACTORIES = {
    "scalar_tensor",
    *_FILLED,
    *(f"new_{name}" for name in _FILLED),
    *(f"{name}_like" for name in _FILLED),
}
_REINTERPRETING = {"view_as_real", "view_as_complex", "_conj", "_neg_view"}
_ESCAPES = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}
_COPYING = {"tensor", "as_tensor", "new_tensor"}
_READS_A_VALUE = "it reads a latent value in Python, as a branch, .item() or NumPy does; use torch.where"


class _Operator(NamedTuple):
    name: str
    is_view: bool
    mutates: bool
    composite: bool
    refusal: str | None
    """Why it cannot be recorded when it depends on a variable."""


@cache
def _describe(func: Any) -> _Operator:
    name, tags = func.overloadpacket.__name__, func.tags
    is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in tags
    refusal = None
    if torch.Tag.data_dependent_output in tags or name == "is_nonzero":
        refusal = _READS_A_VALUE
    elif torch.Tag.dynamic_output_shape in tags and name != "index":
        refusal = f"the shape that {name} returns depends on a latent value; use torch.where"
    composite = torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE)
    return _Operator(
        name, is_view and name not in _REINTERPRETING, func._schema.is_mutable, composite, refusal
    )


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


class _Escapes(TorchFunctionMode):
    """Catches values that leave torch without an ATen operation, which a recording would freeze.

    It also swaps in a ``cumprod`` whose backward pass is linear: torch's turns quadratic under a recording.
    """

    def __init__(self, storages: Storages) -> None:
        super().__init__()
        self._storages = storages

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _ESCAPES and self._storages.is_dynamic(args[0]):
            raise CompilationError(_READS_A_VALUE)
        listed = args[-1] if args and isinstance(args[-1], list | tuple) else ()
        if name in _COPYING and any(map(self._storages.is_dynamic, _tensors(listed))):
            raise CompilationError("it copies latent values with torch.tensor([...]); use torch.stack")
        if (
            func in (torch.cumprod, Tensor.cumprod)
            and args[0].is_floating_point()
            and args[0].dim()
            and (kwargs or {}).keys() <= {"dim"}
        ):
            return cumulative_product(*args, **(kwargs or {}))
        return func(*args, **(kwargs or {}))


class Tracer(TorchDispatchMode):
    """Runs each operation on real tensors, and records it if it depends on a variable."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Guarding against Dynamo would import it, which takes seconds.

    def __init__(self) -> None:
        super().__init__()
        self.builder = Builder()
        self.storages = Storages(self.builder)

    @contextmanager
    def recording(self) -> Iterator[None]:
        with _Escapes(self.storages), self:
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            yield

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        operator = _describe(func)
        name = operator.name
        if operator.composite:
            with self:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        if name in _FACTORIES or name == "lift_fresh":
            return self._fresh(name, func(*args, **kwargs))
        if operator.is_view:
            return func(*args, **kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise CompilationError("it draws random numbers outside pyro.sample")
        tensors = _tensors((args, kwargs))
        dynamic = any(map(self.storages.is_dynamic, tensors))
        if operator.mutates:
            return self._mutate(func, name, args, kwargs, dynamic)
        if not dynamic:
            return self._fold(func, name, args, kwargs, tensors)
        if name == "_is_all_true":
            # Only a distribution's validation asks this, and the density has its own check of the bounds.
            return torch.ones((), dtype=torch.bool, device="cpu")
        if operator.refusal:
            raise CompilationError(operator.refusal)
        if name == "_linalg_check_errors":
            return None
        real = all(tensor.dtype in C_TYPES and not tensor.is_complex() for tensor in tensors)
        if real and name in DECOMPOSITIONS:
            with self:
                result = DECOMPOSITIONS[name](*args, **kwargs)
            if result is not NotImplemented:
                return result
        return self._record(func, name, args, kwargs, real)

    def _fresh(self, name: str, result: Tensor) -> Tensor:
        """Make a tensor of one repeated number a literal, so that it costs nothing."""
        if name == "lift_fresh" and (
            result.dim() or result.device.type != "cpu" or result.item() not in (0, 1)
        ):
            return result
        if result.numel() and result.device.type == "cpu" and fills_storage(result):
            if "empty" in name:
                result.zero_()
            number = result.as_strided((), ()).item()
            self.storages.bind(
                result, self.builder.literal(number, result.dtype, result.shape), dynamic=False
            )
        return result

    def _fold(self, func: Any, name: str, args: Any, kwargs: dict[str, Any], tensors: list[Tensor]) -> Any:
        """Compute a constant now, and remember along which dimensions it repeats."""
        result = func(*args, **kwargs)
        if not tensors or (torch.Tag.pointwise not in func.tags and name != "_to_copy"):
            return result
        if not isinstance(result, Tensor) or not result.numel() or not fills_storage(result):
            return result
        if all(map(self.storages.is_literal, tensors)):
            return self._fresh("full", result)
        if result.numel() > 1:
            strides = [self.storages.strides(tensor, result.shape) for tensor in tensors]
            core = tuple(slice(None if any(column) else 1) for column in zip(*strides, strict=True))
            if result[core].numel() < result.numel():
                self.storages.bind(
                    result, self.storages.view(result[core].clone()).expand(result.shape), False
                )
        return result

    def _mutate(self, func: Any, name: str, args: Any, kwargs: dict[str, Any], dynamic: bool) -> Any:
        target = kwargs.get("out", args[0] if name.endswith("_") else None)
        if not isinstance(target, Tensor):
            raise CompilationError(f"{name} writes to several tensors")
        if not dynamic:
            self.storages.release(target)
            return func(*args, **kwargs)
        if name == "index_put_" and self.storages.is_variable(target):
            structural.put_in_place(self, *args, **kwargs)
            return func(*args, **kwargs)
        if name == "copy_":
            value = args[1]
        else:
            options = {key: value for key, value in kwargs.items() if key != "out"}
            with self:
                value = getattr(torch.ops.aten, name.removesuffix("_"))(*args, **options)
        self.storages.write(target, self.storages.view(value))
        return target.copy_(value)

    def _record(self, func: Any, name: str, args: Any, kwargs: dict[str, Any], real: bool) -> Any:
        def own(leaf: Any) -> Any:
            alone = not isinstance(leaf, Tensor) or (name not in _REINTERPRETING and fills_storage(leaf))
            return leaf if alone else leaf.clone()

        result = map_leaves(own, func(*args, **kwargs))
        outputs = _tensors(result)
        if len(outputs) != len(leaves(result)):
            raise CompilationError(_READS_A_VALUE)
        if not any(output.numel() for output in outputs):
            return result
        views: Any = None
        if real and not outputs[0].is_complex():
            if elementwise.is_elementwise(name, kwargs, outputs[0]):
                operands = [self.storages.view(arg) if isinstance(arg, Tensor) else None for arg in args]
                views = elementwise.lower(self.builder, name, args, operands, result)
            elif name in _RULES:
                views = _RULES[name](self, result, *args, **kwargs)
        if views is None:
            inputs = [self.storages.view(tensor) for tensor in _tensors((args, kwargs))]
            pattern = map_leaves(lambda leaf: Tensor if isinstance(leaf, Tensor) else leaf, (args, kwargs))
            views = self.builder.callback((func, repr(pattern)), _replay(func, pattern), inputs, outputs)
        for output, view in zip(outputs, [views] if isinstance(views, View) else views, strict=True):
            self.storages.bind(output, view)
        return result


def _replay(func: Any, pattern: Any) -> Callable[..., list[Tensor]]:
    """The operation as a function of its tensors, which take the places marked in ``pattern``."""

    def run(*tensors: Tensor) -> list[Tensor]:
        supply = iter(tensors)
        args, kwargs = map_leaves(lambda leaf: next(supply) if leaf is Tensor else leaf, pattern)
        return _tensors(func(*args, **kwargs))

    return run
