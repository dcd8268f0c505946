"""r2_glm against R: its speed against rstanarm's stan_glmer, and its coefficients against maximum likelihood.

Both parts need R (Debian's r-cran-rstanarm, which brings lme4 and MASS). The second reads their data sets.
"""

import argparse

import pandas as pd

from benchmarks.measures import markdown_table
from benchmarks.regression import in_r, least_ess, rates, stan_runs, timed
from pyro_sshmc.cores import available_cores
from pyro_sshmc.examples import load_dataset
from pyro_sshmc.regression import r2_glm

RADON = "log_radon ~ floor + uranium + (1 | county)"
SEEDS = 3
PEERS = {
    "gaussian": "lme4::lmer(f, d)",
    "bernoulli": "lme4::glmer(f, d, binomial)",
    "binomial": "lme4::glmer(f, d, binomial)",
    "poisson": "lme4::glmer(f, d, poisson)",
    "negative_binomial": "lme4::glmer.nb(f, d)",
    "ordinal": "MASS::polr(f, d, method = 'probit', Hess = TRUE)",
}
CASES = [
    ("lme4::sleepstudy", "Reaction ~ Days + (Days | Subject)", "gaussian"),
    ("lme4::Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian"),
    ("nlme::Oats", "yield ~ nitro + (1 | Block/Variety)", "gaussian"),
    ("ChickWeight", "weight ~ Time * Diet + (Time | Chick)", "gaussian"),
    ("lme4::cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial"),
    ("MASS::bacteria", "y ~ trt + I(week > 2) + (1 | ID)", "bernoulli"),
    ("MASS::epil", "y ~ lbase * trt + lage + V4 + (1 | subject)", "poisson"),
    ("lme4::grouseticks", "TICKS ~ YEAR + cHEIGHT + (1 | BROOD)", "poisson"),
    ("MASS::epil", "y ~ lbase + trt + (1 | subject)", "negative_binomial"),
    ("with(MASS::housing, MASS::housing[rep(seq(Freq), Freq), ])", "Sat ~ Infl + Type + Cont", "ordinal"),
]


def speed():
    """Effective draws a second, from the table to the draws, with each program's defaults and four chains.

    Both may use every core. The first call fills the cache, and is shown apart.
    """
    data, runs = load_dataset("radon"), []
    print(f"First call: {timed(r2_glm, RADON, data, seed=0, disable_progbar=True)[0]:.1f} s")
    for seed in range(1, SEEDS + 1):
        seconds, fit = timed(r2_glm, RADON, data, seed=seed, disable_progbar=True)
        runs.append(("r2_glm", seconds, least_ess(fit.draws.to_numpy().reshape(1000, 4, -1).swapaxes(0, 1))))
    runs += stan_runs("stan_glmer", f"{RADON}, d, cores = {available_cores()}", data, SEEDS)
    result = rates(runs, "stan_glmer").drop(columns="first call, s")
    print(markdown_table(["Program", "Seconds", "Effective draws", "A second", "Ratio"], result.itertuples()))


def agreement():
    """The furthest posterior mean from the peer's estimate, in the peer's standard errors."""
    rows = []
    for source, formula, family in CASES:
        # Factors go as their codes after a letter, so that both programs order their levels alike.
        table = in_r(
            f"d <- as.data.frame({source}); for (k in names(d)) if (is.factor(d[[k]])) "
            "d[[k]] <- sprintf('L%03d', as.integer(d[[k]])); write.csv(d, row.names = FALSE)"
        )
        estimates = "write.csv(coef(summary(fit))[, 1:2, drop = FALSE])"
        theirs = in_r(f"f <- {formula}; fit <- {PEERS[family]}; {estimates}", table).iloc[:, 1:].to_numpy().T
        if family == "ordinal":
            table["Sat"] = pd.Categorical(table["Sat"], ordered=True)
        fit = r2_glm(formula, table, family, seed=0, disable_progbar=True)
        names = list(fit.draws.loc[:, :"R2"])[:-1]
        ours = fit.draws[sorted(names, key=lambda name: name.startswith("cutpoint"))]
        distance, widths = (ours.mean() - theirs[0]).abs() / theirs[1], ours.std() / theirs[1]
        verdict = "clean" if fit.verdict.ok else ", ".join(fit.verdict.problems)
        spread = f"{widths.min():.2f}–{widths.max():.2f}"
        rows.append((source, family, f"{distance.max():.2f}", distance.idxmax(), spread, verdict))
    print(
        markdown_table(["Data", "Family", "Furthest", "At", "Deviation over standard error", "Verdict"], rows)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "agreement"], help="by default, both")
    part = parser.parse_args().part
    for benchmark in (speed, agreement):
        if part in (None, benchmark.__name__):
            benchmark()
