"""Takes both exports through ArviZ 1, and checks what comes out against the draws."""

import arviz
import numpy as np
import xarray
from scipy import stats

from pyro_sshmc import SSHMC, ParallelMCMC, diagnose, examples, to_arviz
from pyro_sshmc.regression import R2, r2_lm

model, (effect, error), _ = examples.eight_schools()
mcmc = ParallelMCMC(SSHMC(model), 1000, 500, 2, "sequential", seed=0, disable_progbar=True, save_warmup=True)
mcmc.run(effect, error)
run = to_arviz(mcmc, coords={"school": list("ABCDEFGH")})
assert mcmc.kernel.compiled and isinstance(run, xarray.DataTree)
theta = mcmc.get_samples(group_by_chain=True)["theta"].numpy()
np.testing.assert_array_equal(run.posterior["theta"].sel(school="C"), theta[..., 2])
assert run.warmup_posterior["theta"].shape == (2, 500, 8) and run.warmup_sample_stats["lp"].notnull().all()
(likelihood,) = run.log_likelihood.data_vars.values()
np.testing.assert_allclose(likelihood, stats.norm.logpdf(effect, theta, error), rtol=1e-5)
np.testing.assert_allclose(arviz.ess(run).dataset.to_dataarray().min(), diagnose(mcmc).bulk_ess, rtol=0.01)
print(arviz.summary(run, var_names=["mu", "tau"]), arviz.loo(run), sep="\n")

rng = np.random.default_rng(0)
x, noise, z = rng.normal(size=(3, 100))
table = {"x": x, "z": z, "y": x + noise}
fits = {formula: r2_lm(formula, table, R2(0.4, "mean"), seed=0) for formula in ("y ~ z", "y ~ I(x / 2)")}
exports = {formula: fit.to_arviz() for formula, fit in fits.items()}
for formula, export in exports.items():
    assert isinstance(export, xarray.DataTree)
    np.testing.assert_array_equal(export.posterior["R2"].values.T.ravel(), fits[formula].draws["R2"])
print(ranking := arviz.compare(exports))
assert ranking.index[0] == "y ~ I(x / 2)"
