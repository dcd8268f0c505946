"""Scores, the gradients of a log density, from a distribution or a function."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyro_sshmc.messages import warn
from pyro_sshmc.stein.arrays import check_rows
from pyro_sshmc.stein.progress import progress_bar

LogDensity = Callable[[Tensor], Tensor]
# Draws differentiated at once. A model's intermediate values are held for each of them.
BATCH = 256


def over_rows(function: Callable) -> Callable:
    """Turn a function of one draw into one of a batch: by vmap or, once that has failed, by a loop."""
    vectorizes = True

    def batched(*batches: Tensor) -> Tensor:
        nonlocal vectorizes
        if vectorizes:
            try:
                return torch.func.vmap(function)(*batches)
            except Exception:  # If vmap is not the cause, the loop raises the error again.
                vectorizes = False
        return torch.stack([function(*row) for row in zip(*batches, strict=True)])

    return batched


def differentiate(
    log_density: LogDensity, points: Tensor, *, keep_graph: bool, progress: bool
) -> tuple[Tensor, Tensor]:
    """The values (n,) and gradients (n, d) of a log density that takes a batch of points."""
    values, gradients = [], []
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        progress_bar("Scores", len(points), progress) as bar,
    ):
        for rows in points.split(BATCH):
            rows = rows.clone() if keep_graph and rows.requires_grad else rows.detach().clone()
            value = log_density(rows.requires_grad_())
            gradient = None
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(
                    value.sum(), rows, create_graph=keep_graph, allow_unused=True
                )
            if gradient is None:
                raise ValueError(
                    "scores is a log density without a gradient in the points. Write it in torch "
                    "operations, or pass its gradients as an array."
                )
            values.append(value.detach())
            gradients.append(gradient)
            bar.update(len(rows))
    return torch.cat(values), torch.cat(gradients)


def target_scores(target: Distribution | LogDensity, points: Tensor, chains: int, progress: bool) -> Tensor:
    """Scores at points (n, d), differentiable if the points or the target's parameters are."""
    if isinstance(target, Distribution):
        log_density = _read_distribution(target, points, chains)
    else:
        log_density = _read_function(target, points)
    keep_graph = torch.is_grad_enabled() and (points.requires_grad or log_density(points[:1]).requires_grad)
    values, gradients = differentiate(log_density, points, keep_graph=keep_graph, progress=progress)
    check_rows(
        "The log density given as scores",
        values.isfinite(),
        "NaN or infinite",
        "Those points are outside the target's support.",
        chains,
    )
    return gradients


def support_of(target: Distribution) -> constraints.Constraint:
    """The distribution's support: the real line if it declares none."""
    try:
        return target.support or constraints.real
    except NotImplementedError:
        return constraints.real


def _read_distribution(target: Distribution, points: Tensor, chains: int) -> LogDensity:
    dimension = points.shape[1]
    shape = tuple(target.batch_shape + target.event_shape)
    if shape not in ((), (dimension,)) and (shape != (1,) or target.event_shape):
        raise ValueError(
            f"scores is a distribution of shape {shape}, but points has {dimension} coordinates. "
            f"It must be scalar or of shape ({dimension},)."
        )
    support = support_of(target)
    if support.is_discrete:
        raise ValueError("scores is a discrete distribution, which has no gradient. It must be continuous.")
    check_rows("points", support.check(points), "outside the target's support", f"It is {support}.", chains)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if support is not constraints.real:
        warn(
            f"scores is a distribution with the support {support}. Unless its density vanishes at the "
            "boundary, even exact draws keep a large discrepancy. model_scores avoids this by "
            "working in unconstrained coordinates."
        )
    return lambda rows: target.log_prob(rows).reshape(len(rows), -1).sum(1)


def _read_function(function: LogDensity, points: Tensor) -> LogDensity:
    """Accept a function of one point, or else one of a batch.

    One point is tried first, since a function of one point may take a batch and silently mix its rows.
    """
    failure = None
    try:
        value = function(points[0])
        if isinstance(value, Tensor) and value.numel() == 1:
            return over_rows(lambda point: function(point).reshape(()))
    except Exception as error:
        failure = error

    def batched(rows: Tensor) -> Tensor:
        expected = (
            f"scores must map a point of shape ({rows.shape[1]},) to its log density, a 0-d tensor, or "
            f"points of shape (n, {rows.shape[1]}) to n of them"
        )
        try:
            values = function(rows)
        except Exception as error:
            raise ValueError(f"{expected}, but it raised {error!r}.") from failure or error
        if not isinstance(values, Tensor) or values.shape not in ((len(rows),), (len(rows), 1)):
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"{expected}, but for n = {len(rows)} it returned {found}.") from failure
        return values.reshape(-1)

    return batched
