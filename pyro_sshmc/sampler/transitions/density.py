"""Values and autograd derivatives of one chain's functions, for a batch of chains."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.compiler import flow
from pyro_sshmc.compiler.trees import map_leaves
from pyro_sshmc.geometry.rescaling import Fit, Rescaling, Survey
from pyro_sshmc.model.target import NUMERICAL_ERRORS
from pyro_sshmc.sampler.transitions.state import Sample

Tensors = tuple[Tensor, ...]


class Density:
    """Chains share one graph by ``torch.func.vmap``, or take turns where the model does not allow that."""

    def __init__(self, rescaling: Rescaling) -> None:
        self.rescaling = rescaling
        self._vectorises = True

    @flow.guarded
    def over_chains(self, function: Callable[..., Tensors], args: tuple[Any, ...], like: Tensors) -> Tensors:
        """Apply a function to each chain's row of the arguments. Where it is not defined, the results are NaN."""
        chains = len(like[0])
        if chains > 1 and self._vectorises:
            try:
                return torch.func.vmap(function)(*args)
            except NUMERICAL_ERRORS:
                pass
            except RuntimeError:
                self._vectorises = False

        def one(chain: int) -> Tensors:
            try:
                return function(*map_leaves(lambda leaf: leaf[chain], args))
            except NUMERICAL_ERRORS:
                if flow.recorder.get():
                    raise
                return tuple(torch.full_like(each[chain], math.nan) for each in like)

        return tuple(map(torch.stack, zip(*map(one, range(chains)), strict=True)))

    @flow.guarded
    def differentiate(
        self, function: Callable[..., Tensors], by: Tensors, rest: tuple[Any, ...], like: Tensors = ()
    ) -> tuple[Tensors, Tensors]:
        """The results of ``function(*by, *rest)``, and the derivatives of the first of them, a scalar."""
        with torch.enable_grad():
            inputs = tuple(each.detach().requires_grad_() for each in by)
            results = self.over_chains(function, (*inputs, *rest), (by[0].new_empty(len(by[0])), *like))
            if results[0].requires_grad:
                gradients = torch.autograd.grad(results[0].sum(), inputs, materialize_grads=True)
            else:
                gradients = tuple(torch.zeros_like(each) for each in by)
        return tuple(each.detach() for each in results), gradients

    @flow.subroutine
    def evaluate(self, position: Tensor, fit: Fit) -> Sample:
        def potential(point: Tensor, own_fit: Fit) -> Tensors:
            return self.rescaling.evaluate(self.rescaling.placer(point, own_fit))

        (energy, draw), (gradient,) = self.differentiate(potential, (position,), (fit,), (position,))
        return Sample(position, energy, gradient, draw)

    def survey(self, draw: Tensor, gradient: Tensor, fit: Fit) -> Survey:
        """As ``Rescaling.survey``, with each site's own prior taken out of the gradient."""

        def flat(*args: Any) -> Tensors:
            own, survey, rounding = self.rescaling.survey(*args)
            return own, *survey, rounding

        (_, *parts, rounding), (own,) = self.differentiate(
            flat, (torch.zeros_like(draw),), (draw, gradient, fit), (draw,) * 4
        )
        survey = Survey(*parts)
        # Under a tiny scale, the difference of the two would be all rounding.
        rest = survey.gradient - own
        return survey._replace(gradient=torch.where(rest.abs() > rounding, rest, 0.0))
