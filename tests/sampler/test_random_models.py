"""Random small models from ordinary idioms: the compiled density is Pyro's own, wherever a run goes."""

import random
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.distributions import biject_to

from pyro_sshmc import SSHMC, scan
from pyro_sshmc.compiler import detours
from pyro_sshmc.compiler.trees import map_leaves
from pyro_sshmc.sampler.chains import Chains
from pyro_sshmc.sampler.warmup.prober import Prober

ROWS = torch.linspace(-2, 2, 12, dtype=torch.float64)
ZERO, EYE = ROWS.new_zeros(()), torch.eye(2, dtype=torch.float64)


def grouped(name, u, v):
    with pyro.plate(f"{name} groups", 3):
        return pyro.sample(name, dist.Normal(u, v.sigmoid())).sum() / 3


PRIORS = [
    lambda name, u, v: pyro.sample(name, dist.Normal(u, 2.0)),
    lambda name, u, v: pyro.sample(name, dist.StudentT(4.0, ZERO, v.tanh().exp())),
    lambda name, u, v: pyro.sample(name, dist.Gamma(2 + u.sin(), 1.0)).log(),
    lambda name, u, v: pyro.sample(name, dist.Uniform(u - 1, u + torch.where(v > 1, 3 + ZERO, 1.0))),
    lambda name, u, v: 4 * pyro.sample(name, dist.Dirichlet(2 + ZERO.expand(3)))[1],
    grouped,
]


def jittered(u, v):
    matrix = EYE + (1 - EYE) * u / 2
    try:
        return torch.linalg.cholesky(matrix)[1, 1] * v
    except torch.linalg.LinAlgError:
        return torch.linalg.cholesky(matrix + u.abs() * EYE)[1, 1]


def filled(u, v):
    out = ROWS.new_zeros(20)
    for t in range(1, 20):
        out[t] = 0.5 * out[t - 1] + u * ROWS[t % 12] + v
    return out.mean()


def halved(u, v):
    while u.abs() > 3:
        u = u / 2
    return u + v


LINKS = [
    lambda u, v: u if u > 1 else u * v.cos(),
    lambda u, v: max(u, v) + min(u, 2 + ZERO),
    lambda u, v: ROWS[(3 * u.tanh()).long()] * v,
    lambda u, v: ROWS[u < ROWS].sum() / 9 + v,
    lambda u, v: torch.stack([u, v, u * v.sin()]).sort().values[1],
    lambda u, v: (ROWS * u).logsumexp(0) + v.detach().floor() / 4,
    lambda u, v: scan(lambda level, x: ((level * u + x).tanh(), None), v, ROWS)[0],
    lambda u, v: torch.linalg.solve(3 * EYE + (1 - EYE) * u.tanh(), torch.stack([u, v]))[0],
    jittered,
    filled,
    halved,
]
COUNTS = ROWS.abs().round()
LIKELIHOODS = [
    lambda u, v: (dist.Normal(u + v * ROWS, 4.0), ROWS.sin()),
    lambda u, v: (dist.Poisson((u * ROWS / 9).tanh().exp()), COUNTS),
    lambda u, v: (
        dist.Categorical(logits=torch.stack([u * ROWS, v + ROWS, 0 * ROWS], -1) / 9),
        COUNTS.long(),
    ),
    lambda u, v: (dist.NanMaskedNormal(u + ROWS, 3 + v.sin()), ROWS.where(COUNTS != 1, torch.nan)),
    lambda u, v: (dist.Exponential(1 + u.sin() / 2, validate_args=True).mask(ROWS > 0), COUNTS),
]


def random_model(seed):
    """The seeds deal the links out among them, so that a few use them all."""
    generator = random.Random(seed)
    links = [LINKS[(4 * seed + k) % len(LINKS)] for k in range(4)]
    steps = [(generator.choice(PRIORS), link, generator.random()) for link in links]
    likelihoods = [LIKELIHOODS[(2 * seed + k) % len(LIKELIHOODS)] for k in range(2)]

    def model():
        values = [pyro.sample("root", dist.Normal(ZERO, 2.0))]
        for k, (prior, link, share) in enumerate(steps):
            other = values[int(share * len(values))]
            values.append(link(prior(f"x{k}", values[-1].tanh(), other.tanh()), other))
        for k, likelihood in enumerate(likelihoods):
            distribution, observed = likelihood(values[-1 - k], values[1 + k])
            with pyro.plate(f"rows {k}", len(ROWS)):
                pyro.sample(f"y{k}", distribution, obs=observed)
        pyro.factor("all", -(sum(values) ** 2) / 50)

    return model


def pyros_log_density(model, target, draw):
    """Of a draw, by Pyro's own handlers. A site whose support moves is drawn as it is, and others unconstrained."""
    pieces = target.layout.unpack(draw)
    values = {
        name: pieces[name] if site.moving_support else site.transform(pieces[name])
        for name, site in target.sites.items()
    }
    with pyro.validation_enabled(False):
        trace = poutine.trace(poutine.condition(model, values)).get_trace()
        total = trace.log_prob_sum()
    for name, value in values.items():
        if not target.sites[name].moving_support:
            transform = biject_to(trace.nodes[name]["fn"].support)
            total = total + transform.log_abs_det_jacobian(pieces[name], value).sum()
    return total


@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_density_is_pyros(seed, monkeypatch):
    monkeypatch.setattr(detours, "MOST_RECORDINGS", 0)  # Each would be one more compilation.
    model = random_model(seed)
    kernel = SSHMC(model, jit_compile=True, max_tree_depth=2)
    engine = kernel.driver.engine((), {}, None)
    chains, draws = Chains(engine, 12, [seed], [None]), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "SSHMC leaves its compiled code|The step size")
        while chains.iteration < 24:
            chains.advance(4)
            draws.append(chains.memory.current.position.clone())
        near = torch.stack(draws[-12::3])
        found = Prober(chains.memory.rows, chains._call).evaluate(torch.cat([near, 3 * near, -2 * near]))
        chains.finish()
    assert chains.compiled and found.potential.isfinite().all()
    rescaling, fit = engine.dynamics.rescaling, map_leaves(lambda part: part[0], chains.memory.tuning.fit)
    for position, potential, _, draw in zip(*(table[:, 0] for table in found), strict=True):
        jacobian = torch.autograd.functional.jacobian(
            lambda point: rescaling.evaluate(rescaling.placer(point, fit))[1], position
        )
        expected = pyros_log_density(model, rescaling.target, draw) + jacobian.slogdet().logabsdet
        torch.testing.assert_close(-potential, expected, rtol=1e-7, atol=1e-7)
