"""Tunes and runs one row of a table."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.measures import least_bulk_ess
from benchmarks.paper.experiments import DEFAULT, FUSED, GIBBS, HMC, Experiment
from benchmarks.paper.transitions import TARGET_ACCEPTANCE, Gibbs, Joint, make_engine
from benchmarks.references import quantity
from pyro_sshmc.sampler.chains import Chains
from pyro_sshmc.sampler.compilation import Engine

GRID, HYPER_GRID = (1, 2, 4, 8, 16, 32, 64, 128, 256), (1, 2, 4)
PILOT_START, FEWEST_PILOT_DRAWS, MOST_PILOT_DRAWS = (8, 2), 30, 20_000
CALIBRATION_GAINS = (3.0, 3.0, 2.0, 1.5, 1.0, 0.7)
"""The change in the log step size for a unit of surplus acceptance, round by round."""
Steps = tuple[int, int]


class Run(NamedTuple):
    """One chain after its warm-up."""

    draws: dict[str, Tensor]
    seconds: float
    gradients: int
    acceptance: float
    divergences: int


def engine_of(experiment: Experiment, row: str) -> Engine:
    model, args, hyper = experiment.example
    if row == DEFAULT:
        return make_engine(model, args, None)
    if row == HMC:
        return make_engine(model, args, Joint, hyper=[], rescale=False)
    if row == FUSED:
        return make_engine(model, args, Joint, hyper=hyper, rescale=False, **experiment.masses)
    return make_engine(
        model,
        args,
        Gibbs if row == GIBBS else Joint,
        hyper=hyper,
        rescale=False,
        integrator="alternating",
        param_substeps=experiment.substeps[0],
        hyper_substeps=experiment.substeps[1],
        **experiment.masses,
    )


def _set_steps(chain: Chains, steps: Steps) -> None:
    chain.memory.scratch.steps.copy_(torch.tensor(steps))


def warmed_up(
    engine: Engine, warmup: int, steps: Steps | None, seed: Sequence[int], start: Tensor | None = None
) -> Chains:
    chain = Chains(engine, warmup, seed, [start])
    if steps:
        _set_steps(chain, steps)
    while chain.iteration < warmup:
        chain.advance(warmup)
    if steps:
        _calibrate(engine, chain, max(FEWEST_PILOT_DRAWS, warmup // len(CALIBRATION_GAINS)))
    return chain


def _calibrate(engine: Engine, chain: Chains, draws: int) -> None:
    """Bring each block's share of accepted moves to the target, as the paper does by hand.

    Dual averaging leaves it well above, and by a different amount for each sampler.
    """
    memory, hyper = chain.memory, engine.dynamics.hyper
    sites = engine.dynamics.target.layout.names
    sizes = {next(name for name in sites if name not in hyper): memory.tuning.step_size}
    if isinstance(engine.dynamics.transition, Gibbs):
        sizes[hyper[0]] = memory.scratch.own
    for gain in CALIBRATION_GAINS:
        run = sample(engine, chain, draws)
        for name, size in sizes.items():
            moved = (run.draws[name].reshape(draws, -1)[:, 0].diff() != 0).double().mean()
            change = gain * (moved - TARGET_ACCEPTANCE).clamp_min(TARGET_ACCEPTANCE - 1)
            size.log_average.add_(change)
            size.value.copy_(size.log_average.exp())


def sample(engine: Engine, chain: Chains, draws: int) -> Run:
    start, stop, parts = time.process_time(), chain.iteration + draws, []
    while chain.iteration < stop:
        parts.append(chain.advance(stop - chain.iteration))
    seconds = time.process_time() - start
    target, values = engine.dynamics.target, torch.cat([part.values for part in parts], 0).transpose(0, 1)
    sites = {name: target.sites[name].transform(site) for name, site in target.layout.unpack(values).items()}
    gradients, acceptance, divergences = (
        float(sum(getattr(part.statistics, name).sum() for part in parts))
        for name in ("n_steps", "acceptance_rate", "diverging")
    )
    return Run(sites, seconds, int(gradients), acceptance / draws, int(divergences))


def _best(pilots: dict[Steps, Run], names: list[str]) -> Steps:
    """A chain that has barely moved still scores an ESS of a few, so the size of its jumps caps its ESS."""
    series = {
        steps: torch.stack([torch.as_tensor(quantity(name, run.draws)) for name in names])
        for steps, run in pilots.items()
    }
    variance = torch.cat([*series.values()], -1).var(-1)

    def rate(steps: Steps) -> float:
        share = series[steps].diff().square().mean(-1) / (4 * variance)
        by_jumps = series[steps].shape[-1] * share / (1 - share).clamp_min(1e-9)
        return (
            min(least_bulk_ess(dict(enumerate(series[steps]))), float(by_jumps.min())) / pilots[steps].seconds
        )

    return max(pilots, key=rate)


def tune(experiment: Experiment, row: str, engine: Engine, seed: int) -> Steps:
    """The steps with the most ESS of the hyperparameters a second, all given as many gradients."""
    chain = warmed_up(engine, experiment.warmup, PILOT_START, [seed, 0])
    pilots: dict[Steps, Run] = {}

    def attempt(steps: Steps) -> None:
        _set_steps(chain, steps)
        draws = experiment.pilot_gradients // max(1, sample(engine, chain, 1).gradients)
        if steps not in pilots and (draws >= FEWEST_PILOT_DRAWS or not pilots):
            run = sample(engine, chain, min(max(draws, FEWEST_PILOT_DRAWS), MOST_PILOT_DRAWS))
            pilots[steps] = run._replace(draws={name: run.draws[name] for name in experiment.example.hyper})

    for steps in GRID:
        attempt((steps, PILOT_START[1]))
    best = _best(pilots, experiment.hyper)
    for hyper_steps in HYPER_GRID if row == GIBBS else ():
        attempt((best[0], hyper_steps))
    return _best(pilots, experiment.hyper)
