"""A site's support: its map from unconstrained space, and whether it is the same from one run to the next."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to

_STANDARD = {id(each) for each in vars(constraints).values() if isinstance(each, constraints.Constraint)}
ROUNDING = 1e-6


def _elementwise(constraint: Any) -> Any:
    while isinstance(constraint, torch.distributions.constraints.independent):
        constraint = constraint.base_constraint
    return constraint


class Support(NamedTuple):
    """The kind of a constraint, and the bounds of its entries."""

    kind: type | None = None
    lower: Any = None
    upper: Any = None
    standard: bool = True
    """Whether it is one of the constants, such as ``positive``, into which no latent value can enter."""

    @classmethod
    def of(cls, constraint: Any) -> "Support":
        base = _elementwise(constraint)
        floor = 0.0 if isinstance(base, type(constraints.simplex)) else None
        lower, upper = getattr(base, "lower_bound", floor), getattr(base, "upper_bound", None)
        return cls(type(base), lower, upper, id(base) in _STANDARD)

    def frozen(self) -> "Support":
        """Safe from a later change to the model's tensors."""
        lower, upper = (x.detach().clone() if isinstance(x, Tensor) else x for x in (self.lower, self.upper))
        return self._replace(lower=lower, upper=upper)

    def same_as(self, other: "Support") -> bool:
        if self.lower is None and self.upper is None and self.kind is not other.kind:
            return False
        return _same_bound(self.lower, other.lower) and _same_bound(self.upper, other.upper)


def _same_bound(first: Any, second: Any) -> bool:
    if first is None or second is None:
        return first is second
    tensors = [each for each in (first, second) if isinstance(each, Tensor)]
    if not tensors:
        return math.isclose(first, second, rel_tol=ROUNDING)
    if any(each.device.type != "cpu" for each in tensors):
        return True  # Reading it would make every run wait for the device.
    first, second = (torch.as_tensor(x, device="cpu").detach().double() for x in (first, second))
    return torch.allclose(first, second, ROUNDING, 0)


def transform_for(site: Mapping[str, Any], given: Mapping[str, Transform]) -> Transform:
    """The map from unconstrained space to a site's support. Pyro's ``transforms`` run the other way."""
    name = site["name"]
    if name in given:
        return given[name].inv
    try:
        return biject_to(site["fn"].support)
    except NotImplementedError as error:
        if getattr(site["fn"].support, "is_discrete", False):
            remedy = (
                "is discrete and cannot be enumerated. Observe it, sum it out, or give it a finite support"
            )
        else:
            remedy = "has a support with no bijection. Use poutine.reparam, or pass one in transforms"
        raise NotImplementedError(f"Latent site {name!r} {remedy}.") from error


def same_map(first: Transform, second: Transform, point: Tensor) -> bool:
    """Whether two transforms agree around a point of unconstrained space."""
    try:
        return all(torch.equal(first(x), second(x)) for x in (point, point + 1))
    except RuntimeError:
        return False  # Their bounds have different shapes.
