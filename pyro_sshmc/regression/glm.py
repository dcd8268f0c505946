"""The entry point for multilevel and generalised models."""

import math
from collections import Counter
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd
import torch

from pyro_sshmc.diagnostics import ConvergenceWarning
from pyro_sshmc.messages import quoted, warn
from pyro_sshmc.regression import decomposition
from pyro_sshmc.regression.families import Family, find_family
from pyro_sshmc.regression.glm_fit import R2GLMFit
from pyro_sshmc.regression.glm_model import Model
from pyro_sshmc.regression.r2d2 import R2D2, as_r2d2
from pyro_sshmc.regression.results import make_rng, refuse_bad_counts, refuse_clashes
from pyro_sshmc.regression.rows import Reader
from pyro_sshmc.regression.separation import separating_predictors
from pyro_sshmc.runs import ParallelMCMC
from pyro_sshmc.sampler import SSHMC
from pyro_sshmc.tensors import outside_inference_mode


@outside_inference_mode()
def r2_glm(
    formula: Any,
    data: Any,
    family: str = "gaussian",
    prior: R2D2 | None = None,
    *,
    offset: Any = None,
    trials: Any = None,
    intercept_prior: tuple[float, float] | None = None,
    residual_scale: float | None = None,
    num_samples: int = 4000,
    seed: int | None = None,
    num_chains: int = 4,
    warmup_steps: int = 500,
    target_accept_prob: float = 0.9,
    disable_progbar: bool = False,
    context: Mapping[str, Any] | None = None,
) -> R2GLMFit:
    """Fit a multilevel or generalised regression with a prior on R², as `r2_glm(formula, data)` or `r2_glm(X, y)`.

    A formula is evaluated as Python code, so it must be trusted. The values in the data never are.
    Rows with missing values are dropped with a warning. Predictors may outnumber the rows.

    Args:
        formula: A formula as in lme4, such as `"y ~ x + offset(log(t)) + (1 + x | g)"`. Or the predictors X,
            as a tensor, an array or a numeric table without a column of ones.
        data: The formula's table, of pandas, polars or Arrow; or the outcome y.
        family: `"gaussian"`; `"bernoulli"` or `"binomial"`, with a logit link; `"poisson"` or
            `"negative_binomial"`, with a log link; or `"ordinal"`, with a probit link.
        prior: By default `R2D2()`, under which R² is uniform.
        offset: A column's name or values, added to the linear predictor.
        trials: A column's name or values, for a binomial outcome that counts the successes. The formula may
            give them instead, as `cbind(successes, failures)` or `successes | trials(n)`.
        intercept_prior: The mean and standard deviation of the normal prior of the linear predictor at the
            predictors' means, without the offset. By default it is wide, and centred on the data.
        residual_scale: For a normal outcome, the mean of σ's exponential prior; by default the outcome's
            standard deviation. For another, the σ that R² refers to, in place of the link's own.
        num_samples: The number of draws, over all chains.
        seed: Makes the draws repeatable. By default it is drawn from torch's global generator.
        num_chains: The number of chains.
        warmup_steps: The warm-up of each chain.
        target_accept_prob: The acceptance rate to which the step size is tuned.
        disable_progbar: Show no progress.
        context: Functions and constants that the formula uses, by name.

    Raises:
        ValueError: With the column or term, if the data or the options do not define a posterior.
    """
    kind, prior = find_family(family), as_r2d2(prior)
    refuse_bad_counts(num_samples=num_samples, num_chains=num_chains, warmup_steps=warmup_steps)
    _check_scales(intercept_prior, residual_scale)
    extras = {"offset": offset, "trials": trials}
    with torch.device("cpu"):
        reader = Reader(formula, data, extras, context or {}, general=True, labelled=kind.takes_labels)
        outcome = kind(reader, residual_scale)
        _check_terms(reader, outcome)
        model = Model(reader, outcome, prior, intercept_prior)
        _check_predictors(reader, model)
        rng, num_chains = make_rng(seed), min(num_chains, num_samples)
        mcmc = ParallelMCMC(
            SSHMC(model, target_accept_prob=target_accept_prob, max_plate_nesting=0),
            -(-num_samples // num_chains),
            warmup_steps,
            num_chains,
            chain_method="threads",
            seed=int(rng.integers(2**63)),
            disable_progbar=disable_progbar,
            warn=False,
        )
        mcmc.run()
        fit = R2GLMFit(reader, model, mcmc, num_samples, rng)
    if not fit.verdict.ok:
        warn(str(fit.verdict), category=ConvergenceWarning)
    return fit


def _check_scales(intercept_prior: Any, residual_scale: Any) -> None:
    def is_above(value: Any, least: float) -> bool:
        return isinstance(value, Real) and least < float(value) < math.inf

    match intercept_prior:
        case None:
            pass
        case (mean, scale) if is_above(mean, -math.inf) and is_above(scale, 0):
            pass
        case _:
            raise ValueError(
                "intercept_prior must be a mean and a positive standard deviation, such as (0.0, 2.5), but is "
                f"{intercept_prior!r}."
            )
    if residual_scale is not None and not is_above(residual_scale, 0):
        raise ValueError(f"residual_scale must be positive and finite, but is {residual_scale!r}.")


def _check_terms(reader: Reader, family: Family) -> None:
    if not (reader.names or reader.groups):
        raise ValueError("The model has no predictors or group terms, and so no R². Add at least one.")
    varying = Counter((effect, frozenset(term.factors)) for term in reader.groups for effect in term.effects)
    for term, rows in zip(reader.groups, reader.rows.groups, strict=True):
        if twice := [effect for effect in term.effects if varying[effect, frozenset(term.factors)] > 1]:
            raise ValueError(
                f"Two group terms give {term.name!r} the effect {quoted(twice)}. Write it once: (x | g) has an "
                "intercept of its own, and (0 + x | g) has none."
            )
        if len(term.levels) == len(reader.index) and term.slopes.has_intercept and not family.counts:
            raise ValueError(
                f"The grouping {term.name!r} has {len(term.levels)} levels, one for each row, so its effects "
                f"cannot be told from the noise of family={family.name!r}. Remove the group term."
            )
        if family.name == "gaussian" and term.slopes.has_intercept:
            by_level = pd.Series(family.standardised()[0].numpy()).groupby(rows.level.numpy())
            if (by_level.max() - by_level.min()).max() < 1e-12:
                raise ValueError(
                    f"Perfect fit: the outcome {reader.outcome_name!r} is constant within each level of "
                    f"{term.name!r}, so sigma has no posterior. Fit one row for each level, without that term."
                )
    levels = [f"{name}[{level}]" for term in reader.groups for name in term.names for level in term.levels]
    refuse_clashes(["Intercept", *reader.names, "R2", *family.reported, *levels])


def _check_predictors(reader: Reader, model: Model) -> None:
    """Warn where the prior alone decides a coefficient."""
    family, names = model.family, reader.names
    predictors, size = reader.rows.predictors.cpu(), len(reader.index)
    if size > len(names) + 1:
        outcome = (family.values - family.offset)[:, None]
        means, triangle = decomposition.centred_qr([predictors, outcome], torch.ones_like(family.offset))
        noise = decomposition.rounding_noise(means, triangle, size, reader.precision)
        if collinear := decomposition.degenerate_predictors(triangle[:-1, :-1], noise[:-1], names):
            warn(
                f"Predictor {collinear}. The data cannot tell such effects apart, so the prior divides them."
            )
        if family.name == "gaussian":
            decomposition.refuse_perfect_fit(triangle, noise, [*names, reader.outcome_name])
    if columns := separating_predictors(model.scaling(predictors).numpy(), *family.bounds()):
        warn(
            f"Separation: in some rows, the outcome {reader.outcome_name!r} is predicted perfectly by "
            f"{quoted(names[column] for column in columns)}. The data set no upper limit to that effect, so its "
            "size comes from the prior. Try another prior to see how much it matters."
        )
