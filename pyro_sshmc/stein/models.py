"""The points and scores of a Pyro model's posterior, from its draws."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import dropwhile
from typing import Any

import torch
from torch import Tensor

from pyro_sshmc.model import Posterior, Prior
from pyro_sshmc.stein.arrays import Array, check_finite, check_rows
from pyro_sshmc.stein.labelled import named_draws
from pyro_sshmc.stein.progress import progress_bar
from pyro_sshmc.stein.scores import BATCH, differentiate, over_rows, support_of
from pyro_sshmc.tensors import as_tensor, common_device, named_tensors, widest_dtype


def model_scores(
    model: Callable[..., Any], samples: Mapping[str, Array], /, *args: Any, **kwargs: Any
) -> tuple[Tensor, Tensor]:
    """Turn draws of a model's latent sites into the ``points`` and ``scores`` that `ksd` takes.

    Both are in unconstrained coordinates, and the density includes the Jacobian. Discrete latent sites are
    summed out. Draws are evaluated in batches, or one at a time if the model branches on their values.

    Args:
        model: A Pyro model.
        samples: The draws of every continuous latent site, as from ``MCMC.get_samples`` (grouped by chain
            or not) or ``Predictive``; or ArviZ's ``InferenceData`` or ``DataTree``, or its posterior. Other
            entries are ignored.
        *args: The model's arguments.
        **kwargs: The model's keyword arguments.

    Returns:
        Points and scores, each of shape (n, d) and without gradients. Rows run chain after chain. Columns
        follow the order in which the model samples its sites, each site flattened.

    Raises:
        ValueError: For a missing or misshapen site, or a draw that is not finite or is outside its support.
    """
    samples = named_draws(samples)
    if not isinstance(samples, Mapping):
        raise ValueError(
            "samples must be a dict from site names to draws, such as mcmc.get_samples(), or an ArviZ result, "
            f"not {type(samples).__name__}."
        )
    posterior = _read_model(model, samples, args, kwargs)
    draws, chains = _read_draws(posterior, samples)
    points = _unconstrain(posterior, draws, chains)
    values, scores = differentiate(over_rows(posterior.log_density), points, keep_graph=False, progress=True)
    good = values.isfinite() & scores.isfinite().all(1)
    if not good.all():
        pieces = posterior.layout.unpack(points[~good][0])
        cause = posterior.blame(lambda prior: pieces[prior.name])
        check_rows("samples", good, "impossible under the model", f"In that row, {cause}.", chains)
    return points, scores


def _read_model(
    model: Callable[..., Any], samples: Mapping[str, Any], args: tuple, kwargs: dict
) -> Posterior:
    """The posterior, on the device of the draws and in no less than their precision."""
    tensors = dict(
        [*named_tensors(samples, "samples"), *named_tensors(args, "args"), *named_tensors(kwargs, "kwargs")]
    )
    arrays = [as_tensor(f"samples[{name!r}]", draws) for name, draws in samples.items() if _is_real(draws)]
    dtype = widest_dtype([*tensors.values(), *arrays])
    like = torch.empty(1, dtype=dtype, device=common_device(tensors) or "cpu")
    # A Posterior takes its device and precision from the model's arguments.
    return Posterior(lambda _: model(*args, **kwargs), (like,))


def _is_real(draws: Any) -> bool:
    return getattr(getattr(draws, "dtype", None), "kind", "") == "f"


def _read_draws(posterior: Posterior, samples: Mapping[str, Array]) -> tuple[list[Tensor], int]:
    """Each site's draws with one leading dimension, and the number of chains."""
    if missing := [name for name in posterior.sites if name not in samples]:
        raise ValueError(
            f"samples has no draws of the latent site {', '.join(map(repr, missing))}. "
            f"It has: {', '.join(map(str, samples)) or 'nothing'}. Every continuous latent site is needed."
        )
    draws, counts = [], {}
    for name, site in posterior.sites.items():
        label = f"samples[{name!r}]"
        values = as_tensor(label, samples[name], posterior.like.device).detach()
        if values.numel() == 0:
            raise ValueError(f"{label} is empty, with shape {tuple(values.shape)}. Give at least one draw.")
        # Predictive pads a site's shape on the left with ones.
        shape = tuple(dropwhile(lambda size: size == 1, site.shape))
        split = values.dim() - len(shape)
        count = counts[name] = tuple(size for size in values.shape[:split] if size != 1)
        if split < 0 or values.shape[split:] != shape or len(count) > 2:
            raise ValueError(
                f"{label} has shape {tuple(values.shape)}, but site {name!r} has shape {tuple(site.shape)}. "
                "Put the draws, or the chains and the draws, before that shape."
            )
        chains = count[0] if len(count) == 2 else 1
        draws.append(values.reshape(math.prod(count), *site.shape))
        check_finite(label, draws[-1], chains)
    if len(set(counts.values())) > 1:
        found = ", ".join(f"{name!r} has {count or (1,)}" for name, count in counts.items())
        raise ValueError(f"samples must hold the same number of draws of every site, but {found}.")
    return draws, chains


def _unconstrain(posterior: Posterior, draws: list[Tensor], chains: int) -> Tensor:
    convert = over_rows(partial(_unconstrain_draw, posterior))
    parts = []
    with torch.no_grad(), progress_bar("Unconstraining", len(draws[0]), True) as bar:
        for batch in zip(*(values.split(BATCH) for values in draws), strict=True):
            parts.append(convert(*batch))
            bar.update(len(batch[0]))
    points = torch.cat(parts)
    # In the model's order, so that the site named is the cause and not one that depends on it.
    for name, values in posterior.layout.unpack(points).items():
        check_rows(
            f"samples[{name!r}]",
            values.isfinite(),
            "outside the site's support, or on its edge,",
            "Give constrained values, as the model sees them.",
            chains,
        )
    return points


def _unconstrain_draw(posterior: Posterior, *draw: Tensor) -> Tensor:
    """One draw as a vector, with NaN at a site outside its support, where a transform might just clamp."""
    values, pieces = dict(zip(posterior.sites, draw, strict=True)), {}

    def assign(prior: Prior) -> Tensor:
        assert prior.distribution is not None
        value = values[prior.name]
        inside = support_of(prior.distribution).check(value).all()
        pieces[prior.name] = torch.where(inside, prior.transform.inv(value.to(posterior.like)), torch.nan)
        # The rest of the model must run, for the error to name this site.
        return pieces[prior.name].nan_to_num(0, 0, 0)

    posterior.visit(assign)
    return posterior.layout.pack(pieces)
