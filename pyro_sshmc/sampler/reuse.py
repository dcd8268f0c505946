"""Reuse of Cholesky factors in eager code. In compiled code the compiler reuses all such work by itself."""

from collections import deque
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_sshmc.compiler.dense import cholesky_adjoint


class _KnownFactor(torch.autograd.Function):
    """The Cholesky factorisation of a matrix whose factor is at hand."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, factor: Tensor) -> Tensor:
        ctx.save_for_backward(factor)
        return factor.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return cholesky_adjoint(ctx.saved_tensors[0], gradient), None


class ReuseFactors(TorchFunctionMode):
    """While the hyperparameters stand still, each run of the model asks for the factors of the same matrices."""

    def __init__(self) -> None:
        super().__init__()
        self._known: deque[tuple[Tensor, Tensor]] = deque(maxlen=6)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.linalg.cholesky or kwargs or len(args) != 1:
            return func(*args, **(kwargs or {}))
        matrix = args[0].detach()
        factor = next((known for seen, known in self._known if torch.equal(seen, matrix)), None)
        if factor is None:
            factor = func(matrix)
            self._known.appendleft((matrix.clone(), factor))
        return _KnownFactor.apply(args[0], factor)
