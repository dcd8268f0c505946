"""Some cases for NumPyro's NUTS: non-centred where the data are weak, and with a dense mass where effects trade off."""

import time

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample
from numpyro.distributions import constraints
from numpyro.infer import MCMC, NUTS

from benchmarks.posteriordb.cases import judge, load

numpyro.enable_x64()
numpyro.enable_validation(False)


def _non_centred(name, loc, scale, size):
    return deterministic(name, loc + scale * sample(f"{name}_raw", dist.Normal().expand([size])))


def _flat(name, *shape, support=constraints.real):
    return sample(name, dist.ImproperUniform(support, (), shape))


def rats(rat, x, y):
    alpha, beta = (
        sample(
            name,
            dist.Normal(
                sample(f"mu_{name}", dist.Normal(0, 100)),
                _flat(f"sigma_{name}", support=constraints.positive),
            ).expand([30]),
        )
        for name in ("alpha", "beta")
    )
    sample(
        "y", dist.Normal(alpha[rat] + beta[rat] * x, _flat("sigma_y", support=constraints.positive)), obs=y
    )


def seeds(x1, x2, total, count):
    alpha = sample("alpha", dist.Normal().expand([4]))
    c = _non_centred("c", 0, sample("sigma", dist.HalfCauchy()), len(count))
    logits = alpha[0] + alpha[1] * x1 + alpha[2] * x2 + alpha[3] * x1 * x2 + c - c.mean()
    sample("n", dist.Binomial(total, logits=logits), obs=count)


def glmm1_noncentred(site, count):
    """Centred, as the data are strong."""
    mu, sd = sample("mu_alpha", dist.Normal(0, 10)), sample("sd_alpha", dist.Uniform(0, 5))
    sample("obs", dist.Poisson(jnp.exp(sample("alpha", dist.Normal(mu, sd).expand([235]))[site])), obs=count)


def election88(groups, x, total, votes):
    logits = x @ sample("beta", dist.Normal(0, 100).expand([5]))
    for name, size, group in zip("abcde", (4, 4, 16, 51, 5), groups, strict=True):
        logits += _non_centred(name, 0, sample(f"sigma_{name}", dist.Uniform(0, 100)), size)[group]
    sample("y", dist.Binomial(total, logits=logits), obs=votes)


def pilots(group, scenario, y):
    a, b = (
        _non_centred(
            k, 10 * sample(f"mu_{k}", dist.Normal()), sample(f"sigma_{k}", dist.Uniform(0, 100)), size
        )
        for k, size in (("a", 5), ("b", 8))
    )
    sample("y", dist.Normal(a[group] + b[scenario], sample("sigma_y", dist.Uniform(0, 100))), obs=y)


def accel_splines(x, z, x_sigma, z_sigma, y):
    def spline(suffix, x, z):
        sd = sample(f"sds{suffix}", dist.FoldedDistribution(dist.StudentT(3, 0, 36)))
        return x @ _flat(f"bs{suffix}", x.shape[1]) + z @ _non_centred(f"s{suffix}", 0, sd, z.shape[1])

    mu = sample("Intercept", dist.StudentT(3, -13, 36)) + spline("", x, z)
    log_sigma = sample("Intercept_sigma", dist.StudentT(3, 0, 10)) + spline("_sigma", x_sigma, z_sigma)
    sample("Y", dist.Normal(mu, jnp.exp(log_sigma)), obs=y)


def horseshoe_200(x, global_scale, y):
    scale = sample("tau", dist.HalfCauchy(2 * global_scale)) * sample(
        "lambda", dist.HalfCauchy().expand([200])
    )
    slab = 4 * sample("caux", dist.InverseGamma(50, 50))
    beta = _non_centred("beta", 0, scale * jnp.sqrt(slab / (slab + scale**2)), 200)
    sample("y", dist.Bernoulli(logits=sample("beta0", dist.Normal(0, 5)) + x @ beta), obs=y)


def bym2_300(node1, node2, exposure, scaling, y):
    sigma, rho = sample("sigma", dist.HalfNormal()), sample("rho", dist.Beta(0.5, 0.5))
    phi, theta = _flat("phi", len(y)), sample("theta", dist.Normal().expand([len(y)]))
    factor("icar", -0.5 * ((phi[node1] - phi[node2]) ** 2).sum())
    factor("sum_to_zero", dist.Normal(0, 0.001 * len(y)).log_prob(phi.sum()))
    effect = sigma * (jnp.sqrt(1 - rho) * theta + jnp.sqrt(rho / scaling) * phi)
    sample("y", dist.Poisson(exposure * jnp.exp(sample("beta0", dist.Normal()) + effect)), obs=y)


def drivers_cumsum(x, w, yearly, unroll, y):
    sigma = deterministic("sigma", jnp.cumsum(_flat("gaps", 3, support=constraints.positive)))
    factor("sigma_prior", dist.StudentT(4).log_prob(sigma).sum())
    level = jnp.cumsum(jnp.concatenate([_flat("start", 1), _non_centred("steps", 0, sigma[1], len(y) - 1)]))
    shocks = jnp.concatenate([_flat("first_year", 11), _non_centred("shocks", 0, sigma[0], len(y) - 11)])
    mean = level + unroll @ shocks + _flat("beta") * x + _flat("lambda") * w
    sample("y", dist.Normal(mean, sigma[2]), obs=y)


DENSE = (election88, pilots, accel_splines)


def run(database, name, seed):
    compiling = []

    def note(sign):
        return lambda event, *_, **__: (
            "backend_compile" in event and compiling.append(sign * time.process_time())
        )

    # JAX reports a scalar as a compilation starts, and a duration as it ends.
    jax.monitoring.register_scalar_listener(note(-1))
    jax.monitoring.register_event_duration_secs_listener(note(1))
    args, model = (
        jax.tree.map(lambda each: jnp.asarray(each.numpy()), load(database, name)[1]),
        globals()[name],
    )
    kernel = NUTS(model, dense_mass=model in DENSE)
    mcmc = MCMC(
        kernel, num_warmup=1000, num_samples=1000, num_chains=4, chain_method="sequential", progress_bar=False
    )
    compiling.clear()
    began = time.process_time()
    mcmc.run(jax.random.key(seed), *args, extra_fields=("num_steps",))
    draws = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    seconds, fields = time.process_time() - began - sum(compiling), mcmc.get_extra_fields()
    own = {site: values for site, values in draws.items() if not site.endswith("_raw")}
    return judge(name, own, seconds, fields["num_steps"].sum(), fields["diverging"].sum())
