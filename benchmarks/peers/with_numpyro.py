"""The models in NumPyro, and its NUTS with a device for each chain and JAX's persistent compilation cache."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import deterministic, sample
from numpyro.infer import MCMC, NUTS

from benchmarks.peers.job import CHAINS, Job, Run, least_cpu_time

numpyro.set_host_device_count(CHAINS)
numpyro.enable_x64()
numpyro.enable_validation(False)
# By default JAX keeps only what took a second to compile.
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)


def _normal(centred: bool, name: str, loc: Array | float, scale: Array, *shape: int) -> Array:
    if centred:
        return sample(name, dist.Normal(loc, scale).expand(shape))
    return deterministic(name, loc + scale * sample(f"{name}_raw", dist.Normal().expand(shape)))


def funnel(centred: bool, origin: Array) -> None:
    _normal(centred, "x", 0.0, jnp.exp(-sample("v", dist.Normal(0, 3)) / 2), len(origin))


def eight_schools(centred: bool, effect: Array, error: Array) -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    sample("effect", dist.Normal(_normal(centred, "theta", mu, tau, len(effect)), error), obs=effect)


def radon(centred: bool, county: Array, floor: Array, y: Array, counties: int) -> None:
    a, b = (
        _normal(
            centred,
            k,
            sample(f"mu_{k}", dist.Normal(0, 10)),
            sample(f"sigma_{k}", dist.HalfNormal()),
            counties,
        )
        for k in "ab"
    )
    sample("y", dist.Normal(a[county] + floor * b[county], sample("sigma_y", dist.HalfNormal())), obs=y)


def german_credit(centred: bool, group: Array, features: Array, y: Array, groups: int) -> None:
    w = _normal(centred, "w", 0.0, jnp.sqrt(sample("v", dist.Exponential())), groups, features.shape[1])
    sample("y", dist.Bernoulli(logits=(features * w[group]).sum(-1)), obs=y)


def volatility(centred: bool, y: Array) -> None:
    sigma = jnp.sqrt(sample("sigma2", dist.InverseGamma(5, 0.25)))
    rho = 2 * sample("persistence", dist.Beta(20, 1.5)) - 1
    stationary = sigma / jnp.sqrt(1 - rho**2)
    if centred:
        x = sample("x", dist.ImproperUniform(dist.constraints.real, (), y.shape))
        steps = dist.Normal(rho * x[:-1], sigma).log_prob(x[1:]).sum()
        numpyro.factor("series", dist.Normal(0, stationary).log_prob(x[0]) + steps)
    else:
        raw = sample("x_raw", dist.Normal().expand(y.shape))
        shocks = (sigma * raw).at[0].set(stationary * raw[0])
        x = deterministic("x", jax.lax.scan(lambda last, shock: (rho * last + shock,) * 2, 0.0, shocks)[1])
    sample("y", dist.Normal(0, sample("beta", dist.Exponential()) * jnp.exp(x / 2)), obs=y)


def correlated_slopes(centred: bool, county: Array, floor: Array, y: Array, counties: int) -> None:
    mu, scale = sample("mu", dist.Normal(0, 10).expand([2])), sample("scale", dist.HalfNormal().expand([2]))
    factor = scale[:, None] * sample("correlation", dist.LKJCholesky(2, 2.0))
    if centred:
        effects = sample("effects", dist.MultivariateNormal(mu, scale_tril=factor).expand([counties]))
    else:
        effects = deterministic("effects", mu + sample("raw", dist.Normal().expand([counties, 2])) @ factor.T)
    mean = effects[:, 0][county] + floor * effects[:, 1][county]
    sample("y", dist.Normal(mean, sample("sigma_y", dist.HalfNormal())), obs=y)


def large_logistic(centred: bool, group: Array, features: Array, y: Array, groups: int) -> None:
    a = _normal(centred, "a", sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfNormal()), groups)
    slopes = sample("slopes", dist.Normal(0, 2.5).expand([features.shape[1]]))
    sample("y", dist.Bernoulli(logits=a[group] + features @ slopes), obs=y)


def _kernel(job: Job, depth: int = 10) -> NUTS:
    return NUTS(partial(globals()[job.model], job.centred), max_tree_depth=depth)


def run(job: Job, data: Sequence[Any]) -> Run:
    spans = []
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append(end - start) if "backend_compile" in event else None
    )
    start = time.perf_counter()
    mcmc = MCMC(
        _kernel(job),
        num_warmup=job.draws,
        num_samples=job.draws,
        num_chains=CHAINS,
        chain_method=job.numpyro_chains,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(job.seed), *data, extra_fields=("num_steps",))
    draws = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    seconds, compiling = time.perf_counter() - start, sum(spans)
    gradients, divergences = (int(mcmc.get_extra_fields()[name].sum()) for name in ("num_steps", "diverging"))
    return Run({name: draws[name] for name in job.sites}, seconds, compiling, gradients, divergences)


def gradient_time(job: Job, data: Sequence[Any]) -> float:
    kernel = _kernel(job, job.probe_depth)

    def transition(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, tuple(data), {})
        return state, (state.z, state.num_steps)

    start = jax.jit(lambda key: kernel.init(key, job.probe_draws, model_args=tuple(data)))(
        jax.random.key(job.seed)
    )
    draw = (
        jax.jit(lambda state: jax.lax.scan(transition, state, length=job.probe_draws)).lower(start).compile()
    )
    warm, _ = jax.block_until_ready(draw(start))
    seconds, (_, (_, steps)) = least_cpu_time(lambda: jax.block_until_ready(draw(warm)))
    return seconds / int(steps.sum())


def first_draw(job: Job, data: Sequence[Any]) -> None:
    mcmc = MCMC(_kernel(job), num_warmup=0, num_samples=1, progress_bar=False)
    mcmc.run(jax.random.key(job.seed), *data)
    jax.block_until_ready(mcmc.get_samples())
