"""Turns each ATen operation that depends on a variable into the intermediate form, and folds the others."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.compiler import elementwise, linalg, sparse, structural
from pyro_sshmc.compiler.builder import Builder
from pyro_sshmc.compiler.composites import COMPOSITES, with_sparse_data
from pyro_sshmc.compiler.decompositions import DECOMPOSITIONS
from pyro_sshmc.compiler.ir import C_TYPES, CompilationError, View
from pyro_sshmc.compiler.storage import FEWEST_SLABS, Storages, fills_storage
from pyro_sshmc.compiler.tracing import FACTORIES, READS_A_VALUE, REINTERPRETING, Observer, Operator
from pyro_sshmc.compiler.trees import leaves, map_leaves, tensors_of

_RULES = structural.RULES | linalg.RULES | sparse.RULES
_REWRITES = DECOMPOSITIONS | COMPOSITES
FEW_SELECTIONS, WIDEST_WINDOW = 4, 8
"""Past so many narrow windows of one shape, code is taken to walk along a tensor."""


class Tracer(Observer):
    """Runs each operation on real tensors, and records it if it depends on a variable.

    Args:
        hopeful: Record the path on which validations and factorisations succeed, whether or not they do here.
    """

    def __init__(self, hopeful: bool) -> None:
        super().__init__()
        self.builder = Builder()
        self.storages = Storages(self.builder)
        self._hopeful = hopeful
        self._selections: Counter[Any] = Counter()

    def is_dynamic(self, tensor: Tensor) -> bool:
        return tensor.layout == torch.strided and self.storages.is_dynamic(tensor)

    def handle(self, func: Any, operator: Operator, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        name = operator.name
        if operator.is_view:
            return func(*args, **kwargs)
        if name in FACTORIES or name == "lift_fresh":
            return self._fresh(name, func(*args, **kwargs))
        tensors = tensors_of((args, kwargs) if kwargs else args)
        dynamic = any(map(self.is_dynamic, tensors))
        if any(tensor.layout != torch.strided for tensor in tensors):
            if not dynamic:
                return func(*args, **kwargs)
            return self.within(with_sparse_data, func, name, *args, **kwargs)
        if operator.mutates:
            return self._mutate(func, name, args, kwargs, dynamic)
        if not dynamic:
            return self._fold(func, operator, args, kwargs, tensors)
        if name == "_assert_async":
            return self.builder.guard("!{0}", self.storages.view(args[0]), "an assertion fails")
        if name in ("_is_all_true", "_linalg_check_errors"):
            return self._check(func, name, args, kwargs)
        if operator.returns_value:
            return self._decide(func, name, args, kwargs)
        if (result := self._in_slabs(func, name, args, kwargs)) is not None:
            return result
        real = all(tensor.dtype in C_TYPES and not tensor.dtype.is_complex for tensor in tensors)
        if name in ("index", "index_put") and any(map(self._is_moving_mask, args[1])):
            return self.within(_by_places, func, *args, **kwargs)
        self._guard_divisor(name, args)
        if real and name in _REWRITES:
            result = self.within(_REWRITES[name], *args, **kwargs)
            if result is not NotImplemented:
                return result
        result = self._record(func, operator, args, kwargs, real)
        if name == "linalg_cholesky_ex" and (self._hopeful or not result[1].any()):
            # Native code leaves NaN where torch leaves a partial factor, which a model may go on to use.
            self.builder.guard("{0} != 0", self.storages.view(result[1]), "a factorisation fails")
        return result

    def _guard_divisor(self, name: str, args: Sequence[Any]) -> None:
        """Torch raises where these divide by zero."""
        if name == "cholesky_inverse":
            divisor = args[0].diagonal(0, -2, -1)
        elif name in ("floor_divide", "remainder") and not torch.result_type(*args).is_floating_point:
            divisor = args[1]
        else:
            return
        if isinstance(divisor, Tensor) and self.is_dynamic(divisor):
            self.builder.guard("{0} == 0", self.storages.view(divisor), "it divides by zero")

    def _is_moving_mask(self, index: Tensor | None) -> bool:
        return index is not None and index.dtype == torch.bool and index.dim() > 0 and self.is_dynamic(index)

    def _check(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """A distribution's validation, or the status of a factorisation."""
        validates, view = name == "_is_all_true", self.storages.view(args[0])
        if self._hopeful or bool(args[0].all() if validates else not args[0].any()):
            failure = "a validation fails" if validates else "a factorisation fails"
            self.builder.guard("!{0}" if validates else "{0} != 0", view, failure)
            return torch.ones((), dtype=torch.bool, device="cpu") if validates else None
        if validates:
            return self.within(torch.all, args[0])
        self.builder.guard("!{0}", self.storages.view(self.within(torch.any, args[0])), "it succeeds")
        try:
            return func(*args, **kwargs)
        except Exception as error:
            self.guarded_error = error
            raise

    def _decide(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """Give Python a truth value or an integer, and guard that it stays the same."""
        if name == "equal":
            return args[0].shape == args[1].shape and self.within(lambda: (args[0] == args[1]).all().item())
        if name == "allclose":
            return self.within(lambda: torch.isclose(*args, **kwargs).all().item())
        x = args[0]
        if (
            name != "_local_scalar_dense"
            or x.is_floating_point()
            or x.is_complex()
            or not self.builder.guards
        ):
            raise CompilationError(READS_A_VALUE)
        value = func(x)
        self.builder.guard(f"{{0}} != {int(value)}LL", self.storages.view(x), "a branch goes the other way")
        self.decisions += 1
        return value

    def _in_slabs(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """Keep the gradient of a tensor that a loop reads step by step as its steps, or each would cost a pass."""
        if name in ("add", "clone"):
            if kwargs.get("alpha", 1) != 1 or not any(map(self.storages.is_patched, tensors_of(args))):
                return None
            result = func(*args, **kwargs)
            done = (self.storages.add if name == "add" else self.storages.share)(result, *args)
            return result if done else None
        if name not in ("select_backward", "slice_backward"):
            return None
        gradient, sizes, dim, start = args[:4]
        if name == "select_backward":
            gradient, start = gradient.unsqueeze(dim), start % sizes[dim]
        elif args[5] == 1:
            start = slice(start, args[4]).indices(sizes[dim])[0]
        else:
            return None
        if sizes[dim] < FEWEST_SLABS or not 0 < gradient.shape[dim] <= WIDEST_WINDOW:
            return None
        self._selections[tuple(sizes), dim] += 1
        if self._selections[tuple(sizes), dim] <= FEW_SELECTIONS:
            return None
        result = self._fresh("zeros", gradient.new_zeros(sizes))
        for k, slab in enumerate(gradient.unbind(dim)):
            self.storages.write(result.select(dim, start + k), self.storages.view(slab))
        result.narrow(dim, start, gradient.shape[dim]).copy_(gradient)
        return result

    def _fresh(self, name: str, result: Tensor) -> Tensor:
        """Make a tensor of one repeated number a literal, so that it costs nothing."""
        if result.layout != torch.strided or not result.is_cpu:
            return result
        if name == "lift_fresh" and (result.dim() or result.item() not in (0, 1)):
            return result
        if result.numel() and fills_storage(result):
            if "empty" in name:
                result.zero_()
            number = result.as_strided((), ()).item()
            self.storages.bind(
                result, self.builder.literal(number, result.dtype, result.shape), dynamic=False
            )
        return result

    def _fold(
        self, func: Any, operator: Operator, args: Any, kwargs: dict[str, Any], tensors: list[Tensor]
    ) -> Any:
        """Compute a constant now, and remember along which dimensions it repeats."""
        result = func(*args, **kwargs)
        if not tensors or not operator.pointwise or not isinstance(result, Tensor):
            return result
        if result.layout != torch.strided or not result.numel() or not fills_storage(result):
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
            value = self.within(getattr(torch.ops.aten, name.removesuffix("_")), *args, **options)
        if not self.storages.share(target, value):
            self.storages.write(target, self.storages.view(value))
        return target.copy_(value)

    def _record(self, func: Any, operator: Operator, args: Any, kwargs: dict[str, Any], real: bool) -> Any:
        name = operator.name

        def own(leaf: Any) -> Any:
            if isinstance(leaf, Tensor) and leaf.layout != torch.strided:
                raise CompilationError("it puts latent values in a sparse tensor; use index_add")
            if leaf is not None and not isinstance(leaf, Tensor):
                raise CompilationError(READS_A_VALUE)
            return (
                leaf if leaf is None or (name not in REINTERPRETING and fills_storage(leaf)) else leaf.clone()
            )

        result = map_leaves(own, func(*args, **kwargs))
        outputs = tensors_of(result)
        varies = operator.shape_varies and name not in ("index", "linalg_lstsq")
        if varies and not self.builder.guards:
            raise CompilationError(
                f"the shape that {name} returns depends on a latent value; use torch.where"
            )
        if not varies and not any(output.numel() for output in outputs):
            return result
        views: Any = None
        if real and not outputs[0].dtype.is_complex:
            if elementwise.is_elementwise(name, kwargs, outputs[0]):
                operands = [self.storages.view(arg) if isinstance(arg, Tensor) else None for arg in args]
                views = elementwise.lower(self.builder, name, args, operands, result)
            elif name in _RULES:
                views = _RULES[name](self, result, *args, **kwargs)
        if views is None:
            inputs = [self.storages.view(tensor) for tensor in tensors_of((args, kwargs))]
            pattern = map_leaves(lambda leaf: Tensor if isinstance(leaf, Tensor) else leaf, (args, kwargs))
            failure = f"{name} returns another shape" if varies else f"{name} fails"
            views = self.builder.callback(
                (func, repr(pattern)), _replay(func, pattern), inputs, outputs, failure
            )
        for output, view in zip(outputs, [views] if isinstance(views, View) else views, strict=True):
            if output.numel():
                self.storages.bind(output, view)
        return result


def _by_places(func: Any, x: Tensor, indices: Sequence[Any], *rest: Any, **options: Any) -> Any:
    """Index by a mask that depends on a variable. The number of its true entries is then guarded."""
    if rest and (filled := DECOMPOSITIONS["index_put"](x, indices, *rest, **options)) is not NotImplemented:
        return filled
    spread = [
        index.nonzero().unbind(1) if index is not None and index.dtype == torch.bool else index
        for index in indices
    ]
    return func(x, leaves(spread), *rest, **options)


def _replay(func: Any, pattern: Any) -> Callable[..., list[Tensor]]:
    """The operation as a function of its tensors, which take the places marked in ``pattern``."""

    def run(*tensors: Tensor) -> list[Tensor]:
        supply = iter(tensors)
        args, kwargs = map_leaves(lambda leaf: next(supply) if leaf is Tensor else leaf, pattern)
        return tensors_of(func(*args, **kwargs))

    return run
