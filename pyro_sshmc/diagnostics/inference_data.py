"""A run as the groups of arrays that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_sshmc.diagnostics.export import assemble
from pyro_sshmc.diagnostics.finished import ENERGY_JUMP, FinishedRun, finished_run
from pyro_sshmc.diagnostics.pointwise import Pointwise, is_data, is_deterministic, over_draws, replay
from pyro_sshmc.extras import require
from pyro_sshmc.messages import listing, warn
from pyro_sshmc.model import Posterior, Target
from pyro_sshmc.model.sites import Message, unwrap

LARGEST_LIKELIHOOD = 2**29
"""Entries: 4 GB in double precision."""
_TYPES = {"diverging": bool, "reached_max_treedepth": bool, "n_steps": np.int64, "tree_depth": np.int64}


def _dimensions(name: str, site: Message, shape: Sequence[int], taken: set[str], events: bool) -> list[str]:
    """A plate's name for each dimension that lies along one, and ArviZ's default name for the others."""
    event_dim = len(site["fn"].event_shape) if events else 0
    if is_deterministic(site) and event_dim == len(shape):
        event_dim = 0  # By default Pyro counts all its dimensions as the event's.
    names = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    for frame in site["cond_indep_stack"]:
        axis = len(shape) - event_dim + frame.dim if frame.vectorized else -1
        if axis >= 0 and shape[axis] == frame.size:
            names[axis] = f"{frame.name}_plate" if frame.name in taken else frame.name
    return names


class _Groups:
    """Arrays by group and name, each with the names of its dimensions."""

    def __init__(self, sites: Mapping[str, Message]) -> None:
        self._sites, self._taken = sites, {"chain", "draw", *sites}
        self.arrays: dict[str, dict[str, np.ndarray]] = {}
        self.dims: dict[tuple[str, str], list[str]] = {}
        self.coords: dict[str, Any] = {}

    def add(self, group: str, name: str, values: Tensor, given: Mapping[str, Sequence[str]]) -> None:
        array, likelihood = values.detach().cpu().numpy(), group == "log_likelihood"
        shape = array.shape if group == "observed_data" else array.shape[2:]
        names = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        if name in self._sites:
            names = _dimensions(name, self._sites[name], shape, self._taken, events=not likelihood)
        chosen = list(given.get(name, ()))[: len(names)]
        names[: len(chosen)] = chosen
        mask = unwrap(self._sites[name]["fn"], self._sites[name]["mask"])[1] if likelihood else None
        if mask is False:
            return
        if isinstance(mask, Tensor) and not mask.requires_grad and not mask.all():
            # A masked entry is no observation, and cross-validation must not count it.
            present = np.flatnonzero(np.broadcast_to(mask.cpu().numpy(), shape))
            array, names = array.reshape(*array.shape[:2], -1)[..., present], [f"{name}_entry"]
            self.coords[names[0]] = present
        self.arrays.setdefault(group, {})[name] = array
        self.dims[group, name] = names


def _derived(
    posterior: Posterior, samples: dict[str, Tensor], sites: Mapping[str, Message], likelihood: bool
) -> dict[str, Tensor]:
    wanted = [
        name for name, site in sites.items() if is_deterministic(site) or (likelihood and is_data(site))
    ]
    results: dict[str, Tensor] = {}
    if dropped := [name for name in posterior.sites if name not in samples]:
        reason = f"the run did not keep {', '.join(dropped)}. Run again without save_params"
    else:
        reason = (
            "they depend on discrete sites that are summed out, and so have no one value a draw and entry"
        )
        pointwise = Pointwise(posterior, {name: values[0, 0] for name, values in samples.items()}, likelihood)
        entries = sum(
            shape.numel() for key, shape in pointwise.shapes.items() if key.startswith("likelihood")
        )
        entries *= next(iter(samples.values())).shape[:2].numel()
        if entries > LARGEST_LIKELIHOOD:
            raise ValueError(
                f"The pointwise log-likelihood would have {entries:,} entries, past the limit of "
                f"{LARGEST_LIKELIHOOD:,}. Pass log_likelihood=False, or thin the run."
            )
        results = pointwise.over_draws(samples)
    if missing := [name for name in wanted if not {f"value:{name}", f"likelihood:{name}"} & results.keys()]:
        warn(f"to_arviz leaves out the values or log-likelihoods of {listing(missing)}: {reason}.")
    return results


def _log_posterior(target: Target, samples: dict[str, Tensor], sites: Mapping[str, Message]) -> np.ndarray:
    """The sampler's own log density is that of its rescaled coordinates, so the model is run again."""

    def one(values: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"lp": target.log_density(target.unconstrain(values))}

    entries = target.layout.size + sum(torch.as_tensor(site["value"]).numel() for site in sites.values())
    return over_draws(one, samples, entries)["lp"].numpy()


def _statistics(run: FinishedRun, target: Target, sites: Mapping[str, Message]) -> dict[str, np.ndarray]:
    columns = {name: values for name, values in run.statistics().items() if name not in (ENERGY_JUMP, "lp")}
    if target.sites.keys() <= run.samples.keys():
        # What a checkpoint did not keep of warm-up is NaN.
        known = ~np.isnan(columns["diverging"])
        chosen = {
            name: each[torch.as_tensor(known, device="cpu")][None] for name, each in run.samples.items()
        }
        lp = np.full(known.shape, np.nan)
        try:
            if known.any():
                lp[known] = _log_posterior(target, chosen, sites)[0]
            columns["lp"] = lp
        except Exception as error:  # It is the user's code, and the draws are worth having without it.
            warn(f"to_arviz leaves out lp, because the model's density fails at a draw: {error!r}.")
    return {
        name: values.astype(float if np.isnan(values).any() else _TYPES.get(name, float))
        for name, values in columns.items()
    }


@torch.no_grad()
def to_arviz(
    mcmc: Any,
    *,
    log_likelihood: bool = True,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
) -> Any:
    """Convert a run for ArviZ. This needs the ``plot`` extra.

    Args:
        mcmc: A `ParallelMCMC` or a ``pyro.infer.MCMC`` that has run.
        log_likelihood: Whether to compute the log-likelihood of each observation under each draw.
        coords: Labels along dimensions, by name, such as ``{"school": names}``.
        dims: By site, names for its dimensions, in place of those of its plates.

    Returns:
        An ``InferenceData`` under ArviZ 0.23, and an ``xarray.DataTree`` under ArviZ 1. Its groups are
        ``posterior``, with deterministic sites, ``sample_stats``, ``observed_data`` and ``log_likelihood``.
        In ``sample_stats``, ``lp`` is the model's log posterior over its unconstrained sites, as in Stan.
        A run with ``save_warmup`` adds ``warmup_posterior`` and ``warmup_sample_stats``.

    Raises:
        ValueError: If the log-likelihood would have more than 2²⁹ entries.
    """
    require("arviz", "plot")
    run = finished_run(mcmc)
    samples, target, sites, derived = run.samples, run.target(), {}, {}
    if isinstance(target, Posterior):
        first = {
            name: samples[name][0, 0] if name in samples else site.example
            for name, site in target.sites.items()
        }
        sites = replay(target, first, fill=False)
        derived = _derived(target, samples, sites, log_likelihood)
    groups, given = _Groups(sites), dims or {}
    for name, values in samples.items():
        groups.add("posterior", name, values.clone(), given)
    for key, values in derived.items():
        kind, name = key.split(":", 1)
        groups.add("posterior" if kind == "value" else "log_likelihood", name, values, given)
    for name, site in sites.items():
        if is_data(site):
            groups.add("observed_data", name, torch.as_tensor(site["value"], device="cpu").clone(), given)
    groups.arrays["sample_stats"] = _statistics(run, target, sites)
    if run.warmup is not None:
        for name, values in run.warmup.samples.items():
            groups.add("warmup_posterior", name, values.clone(), given)
        groups.arrays["warmup_sample_stats"] = _statistics(run.warmup, target, sites)
    return assemble(groups.arrays, dims=groups.dims, coords={**groups.coords, **(coords or {})})
