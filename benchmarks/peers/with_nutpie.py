"""The models in PyMC, compiled by numba without bounds checks, and nutpie with a thread a core."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from numpy import ndarray

from benchmarks.peers.job import CHAINS, Job, Run, least_cpu_time


def _normal(centred: bool, name: str, loc: Any, scale: Any, *shape: int) -> Any:
    if centred:
        return pm.Normal(name, loc, scale, shape=shape)
    return pm.Deterministic(name, loc + scale * pm.Normal(f"{name}_raw", shape=shape))


def _bernoulli(logits: Any, y: ndarray) -> None:
    """Faster than ``pm.Bernoulli``, which evaluates both outcomes."""
    pm.Potential("y", -pt.softplus((1 - 2 * y) * logits).sum())


def funnel(centred: bool, origin: ndarray) -> None:
    _normal(centred, "x", 0.0, pt.exp(-pm.Normal("v", 0, 3) / 2), len(origin))


def eight_schools(centred: bool, effect: ndarray, error: ndarray) -> None:
    theta = _normal(centred, "theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), len(effect))
    pm.Normal("effect", theta, error, observed=effect)


def radon(centred: bool, county: ndarray, floor: ndarray, y: ndarray, counties: int) -> None:
    a, b = (
        _normal(centred, k, pm.Normal(f"mu_{k}", 0, 10), pm.HalfNormal(f"sigma_{k}"), counties) for k in "ab"
    )
    pm.Normal("y", a[county] + floor * b[county], pm.HalfNormal("sigma_y"), observed=y)


def german_credit(centred: bool, group: ndarray, features: ndarray, y: ndarray, groups: int) -> None:
    w = _normal(centred, "w", 0.0, pt.sqrt(pm.Exponential("v", 1)), groups, features.shape[1])
    _bernoulli((features * w[group]).sum(-1), y)


def _recursion(shocks: Any, rho: Any, length: int) -> Any:
    """x[t] = rho·x[t − 1] + shocks[t], within blocks and then across them: much faster than a scan."""
    side = math.isqrt(length - 1) + 1
    steps = np.arange(side)
    lags = steps - steps[:, None]
    blocks = pt.concatenate([shocks, np.zeros(side**2 - length)]).reshape((side, side))
    within = blocks @ ((rho**steps)[lags.clip(0)] * (lags >= 0))
    before = within[:, -1] @ ((rho ** (side * steps))[(lags - 1).clip(0)] * (lags > 0))
    return (within + before[:, None] * rho ** (steps + 1)).ravel()[:length]


def volatility(centred: bool, y: ndarray) -> None:
    sigma, rho = pt.sqrt(pm.InverseGamma("sigma2", 5, 0.25)), 2 * pm.Beta("persistence", 20, 1.5) - 1
    stationary = sigma / pt.sqrt(1 - rho**2)
    if centred:
        x = pm.Flat("x", shape=len(y))
        steps = pm.logp(pm.Normal.dist(0, sigma), x[1:] - rho * x[:-1]).sum()
        pm.Potential("series", pm.logp(pm.Normal.dist(0, stationary), x[0]) + steps)
    else:
        raw = pm.Normal("x_raw", shape=len(y))
        x = pm.Deterministic("x", _recursion((sigma * raw)[0].set(stationary * raw[0]), rho, len(y)))
    pm.Normal("y", 0, pm.Exponential("beta", 1) * pt.exp(x / 2), observed=y)


def correlated_slopes(centred: bool, county: ndarray, floor: ndarray, y: ndarray, counties: int) -> None:
    mu = pm.Normal("mu", 0, 10, shape=2)
    factor, correlation, scale = pm.LKJCholeskyCov(
        "factor", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2), store_in_trace=False
    )
    pm.Deterministic("correlation", correlation)
    pm.Deterministic("scale", scale)
    if centred:
        effects = pm.MvNormal("effects", mu, chol=factor, shape=(counties, 2))
    else:
        effects = pm.Deterministic("effects", mu + pm.Normal("raw", shape=(counties, 2)) @ factor.T)
    pm.Normal(
        "y", effects[:, 0][county] + floor * effects[:, 1][county], pm.HalfNormal("sigma_y"), observed=y
    )


def large_logistic(centred: bool, group: ndarray, features: ndarray, y: ndarray, groups: int) -> None:
    a = _normal(centred, "a", pm.Normal("mu", 0, 5), pm.HalfNormal("tau"), groups)
    slopes = pm.Normal("slopes", 0, 2.5, shape=features.shape[1])
    _bernoulli(a[group] + features @ slopes, y)


_compiled: list[Any] = []
"""A worker has one model, which its tasks share."""


def _compile(job: Job, data: Sequence[Any]) -> Any:
    if not _compiled:
        with pm.Model(check_bounds=False) as model:
            globals()[job.model](job.centred, *data)
        _compiled.append(nutpie.compile_pymc_model(model, freeze_model=True))
    return _compiled[0]


def _sample(job: Job, compiled: Any, **settings: Any) -> Any:
    return nutpie.sample(compiled, seed=job.seed + 1, save_warmup=False, progress_bar=False, **settings)


def run(job: Job, data: Sequence[Any]) -> Run:
    start = time.perf_counter()
    compiled = _compile(job, data)
    compiling = time.perf_counter() - start
    trace = _sample(job, compiled, draws=job.draws, tune=job.draws, chains=CHAINS, cores=job.cores)
    draws = {name: trace.posterior[name].to_numpy() for name in job.sites}
    seconds = time.perf_counter() - start
    gradients, divergences = (int(trace.sample_stats[name].sum()) for name in ("n_steps", "diverging"))
    return Run(draws, seconds, compiling, gradients, divergences)


def gradient_time(job: Job, data: Sequence[Any]) -> float:
    """nutpie cannot be stopped after warm-up, so this is the difference of two runs from one seed."""
    compiled = _compile(job, data)
    settings = {"tune": job.probe_draws, "chains": 1, "maxdepth": job.probe_depth, "return_raw_trace": True}

    def cost(draws: int) -> tuple[float, int]:
        seconds, trace = least_cpu_time(lambda: _sample(job, compiled, draws=draws, **settings))
        return seconds, int(trace.get_arrow_trace()[1][0].column("n_steps").to_numpy().sum())

    short, long = cost(1), cost(3 * job.probe_draws)
    return (long[0] - short[0]) / (long[1] - short[1])
