import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer.mcmc.util import initialize_model

from pyro_sshmc import SSHMC
from pyro_sshmc.model import Posterior
from pyro_sshmc.model.target import StructureError


def mixture(y):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    tau = pyro.sample("tau", dist.HalfCauchy(1.0))
    noise = pyro.sample("noise", dist.Uniform(0.0, 3.0))
    with pyro.plate("components", 2):
        mu = pyro.sample("mu", dist.Normal(0.0, tau))
    with pyro.plate("rows", len(y)), pyro.poutine.scale(scale=0.5):
        pyro.sample("y", dist.Normal(mu[pyro.sample("z", dist.Categorical(weights))], noise), obs=y)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_log_density_is_pyros(seed, rows):
    torch.manual_seed(seed)
    y = torch.randn(rows)
    posterior = Posterior(mixture, (y,))
    point = torch.randn(posterior.layout.size)
    potential = initialize_model(mixture, (y,))[1]
    torch.testing.assert_close(posterior.log_density(point), -potential(posterior.layout.unpack(point)))
    torch.testing.assert_close(posterior.unconstrain(posterior.constrain(point)), point, rtol=0, atol=1e-4)


def test_double_precision_data_lift_priors_written_with_python_numbers():
    y = torch.randn(4, dtype=torch.float64)
    posterior = Posterior(lambda: mixture(y))
    assert {site.dtype for site in posterior.sites.values()} == {torch.float64}
    assert posterior.log_density(posterior.example()).isfinite()
    assert posterior.sites["mu"].parents == {"tau"}


def test_a_site_that_comes_and_goes_is_named():
    def model():
        if pyro.sample("x", dist.Normal(0.0, 1.0)) > 5:
            pyro.sample("rare", dist.Normal(0.0, 1.0))

    with pytest.raises(StructureError, match="'rare' is sampled in some runs"):
        Posterior(model).log_density(torch.tensor([6.0]))


@pytest.mark.filterwarnings("error")
def test_a_density_that_is_random_is_named():
    dropout = torch.nn.Dropout(0.5)

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(20), 1.0).to_event(1))
        pyro.deterministic("replicate", x + torch.randn(20))
        pyro.sample("y", dist.Normal(dropout(x).sum(), 1.0), obs=torch.ones(()))

    with pytest.warns(UserWarning, match="density of 'y' differs from call to call"):
        SSHMC(model, jit_compile=False).setup(0)
    dropout.eval()
    SSHMC(model, jit_compile=False).setup(0)


FAMILIES = [
    (lambda u, s: dist.Normal(u, s), 0.3),
    (lambda u, s: dist.StudentT(3.0, u.expand(2), s), -1.0),
    (lambda u, s: dist.LogNormal(u, 2.0), 0.5),
    (lambda u, s: dist.Beta(s, u.exp()), 0.2),
    (lambda u, s: dist.Uniform(-9 - s, 9 + u.abs()), 0.0),
    (lambda u, s: dist.Binomial(5, logits=u), 2.0),
    (lambda u, s: dist.Bernoulli(u.sigmoid()), 1.0),
    (lambda u, s: dist.Poisson(u + 2), 0.0),
    (lambda u, s: dist.NegativeBinomial(s, logits=u), 3.0),
]


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from(FAMILIES), st.sampled_from([(), (2,), (3, 2)]))
def test_the_sites_of_a_loop_are_summed_together_to_the_same_density(seed, family, shape):
    make, observed = family

    def model(y):
        scale = pyro.sample("scale", dist.HalfCauchy(1.0))
        for j in range(9):
            effect = pyro.sample(f"effect_{j}", dist.Normal(float(j % 2), scale))
            with pyro.poutine.scale(scale=0.5 if j == 4 else 1.0):
                pyro.sample(f"y_{j}", make(effect, scale), obs=y)

    posterior = Posterior(model, (torch.full(shape, observed, dtype=torch.float64),))
    point = torch.randn(10, generator=torch.manual_seed(seed), dtype=torch.float64).requires_grad_()
    pieces = posterior.layout.unpack(point)
    apart, together = (run(lambda prior: pieces[prior.name]) for run in (posterior.run, posterior.total))
    assert (len(apart.terms), len(together.terms)) == (19, 4)
    torch.testing.assert_close(
        *(
            (run.log_density, *torch.autograd.grad(run.log_density, point, retain_graph=True))
            for run in (apart, together)
        )
    )
    assert torch.equal(posterior.layout.pack(pieces), point)
