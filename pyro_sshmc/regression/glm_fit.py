"""The fit of `r2_glm`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch
from torch import Tensor

from pyro_sshmc.messages import quoted
from pyro_sshmc.regression.families import Sites
from pyro_sshmc.regression.glm_model import Design, Model
from pyro_sshmc.regression.results import Labelled, Results, interleave, make_rng
from pyro_sshmc.regression.rows import Reader, Rows
from pyro_sshmc.runs import ParallelMCMC
from pyro_sshmc.tensors import seeded

_STATISTICS = {"diverging": bool, "energy": float, "reached_max_treedepth": bool}
CELLS_AT_ONCE = 2**21


class R2GLMFit(Results):
    """The result of `r2_glm`.

    Attributes:
        draws: A DataFrame with a row for each posterior draw. Its columns are `Intercept`, or an ordinal
            outcome's `cutpoint[category]`; one for each coefficient; `R2`; `sigma` or `shape`, if the family
            has one; and for group terms `sd(x|g)`, `cor(1,x|g)` and each level's `x|g[level]`.
        categories: Those of a binary or an ordinal outcome, in their order.
        model: The Pyro model, which takes no arguments.
        mcmc: The `ParallelMCMC` that sampled it.
        num_divergences: The number of divergent transitions after warm-up.
        index: The labels of the rows that were fitted.
    """

    def __init__(
        self, reader: Reader, model: Model, mcmc: ParallelMCMC, num_samples: int, rng: np.random.Generator
    ) -> None:
        self.model, self.mcmc, self.categories = model, mcmc, model.family.categories
        self._r2_shapes, self._remedies = model.prior.shapes, mcmc.finished.remedies()
        self._labelled = {
            name: Labelled(term.name, term.levels) for term in reader.groups for name in term.names
        }
        self._coefficients = [*reader.names, *(f"sd({name})" for name in self._labelled)]
        self._sites = {
            name: torch.from_numpy(interleave(values, num_samples))
            for name, values in mcmc.get_samples(group_by_chain=True).items()
        }
        found = mcmc.finished.statistics()
        statistics = {
            name: interleave(found[name], num_samples).astype(kind) for name, kind in _STATISTICS.items()
        }
        super().__init__(reader, self._tabulate(self._sites), mcmc.num_chains, statistics, rng)

    def __repr__(self) -> str:
        reader, family = self._reader, self.model.family
        is_labelled = len(self.categories) == 2 and reader.labels is not None
        outcome = f"{reader.outcome_name} = {self.categories[1]!r}" if is_labelled else reader.outcome_name
        groups = {term.name: f", {len(term.levels)} levels of {term.name}" for term in reader.groups}
        title = f"Regression of {outcome} ({family.name}) on {len(reader.names)} predictors"
        levels = [column for name, each in self._labelled.items() for column in each.columns(name)]
        return self._describe(title + "".join(groups.values()), self.draws.drop(columns=levels))

    def _tabulate(self, sites: Sites) -> pd.DataFrame:
        names, values = [], []
        for name, value in self.model.report(sites):
            names += self._labelled[name].columns(name) if value.ndim > 1 else [name]
            values.append(value.numpy())
        return pd.DataFrame(np.column_stack(values), columns=names)

    @cached_property
    def _prior_sites(self) -> Sites:
        cpu, count = torch.device("cpu"), len(self._sites["variances"])
        with cpu, seeded(cpu, self._prior_seed), pyro.poutine.block(), pyro.plate("draws", count):
            return self.model.sample_parameters()

    @cached_property
    def prior_draws(self) -> pd.DataFrame:
        """Draws from the prior, laid out like `draws`."""
        return self._tabulate(self._prior_sites)

    @cached_property
    def shares(self) -> pd.DataFrame:
        """Draws of the shares ψ, with a column for each coefficient and each effect of a group term."""
        variances = self._sites["variances"].numpy()
        return pd.DataFrame(variances / variances.sum(1, keepdims=True), columns=self.model.terms)

    def _judged(self) -> pd.DataFrame:
        return self.draws.join(self.shares.rename(columns="the share of {}".format))

    def predict(
        self,
        new_data: Any = None,
        *,
        noise: bool = True,
        prior: bool = False,
        linear: bool = False,
        group_effects: bool = True,
        allow_new_levels: bool = False,
        offset: Any = None,
        trials: Any = None,
        seed: int | None = None,
    ) -> np.ndarray | Tensor:
        """Draw outcomes from the posterior or the prior predictive distribution.

        A binary outcome is drawn as 0 or 1. An ordinal one is drawn as its own numbers or, if it has labels,
        as positions in `categories`.

        Args:
            new_data: Rows in the form that was fitted; the outcome is not needed. By default, the fitted
                rows. Rows with missing values get NaN and a warning.
            noise: Whether to draw outcomes. Otherwise the draws are of the mean outcome; of the probability
                of a success; or, along a third dimension, of each ordinal category's probability.
            prior: Whether to use `prior_draws` in place of `draws`.
            linear: Whether to give the linear predictor, with the offset, in place of either.
            group_effects: Whether to include the group terms. Without them, the draws are for a group whose
                effects are zero, and the new rows need no column of groups.
            allow_new_levels: Whether to draw the effects of a level that was not fitted from the population
                of levels, once for all of its rows. Otherwise it is an error.
            offset: For the new rows, if the fit had this argument. By default, the column that it named.
            trials: For the new rows of a binomial fit, if `noise` is on. By default, as in fitting.
            seed: Makes the outcomes and the new levels repeatable.

        Returns:
            An array of the shape (draws, rows), or a tensor if the rows were tensors.
        """
        noise, family = noise and not linear, self.model.family
        if trials is not None and not self._reader.has_trials:
            raise ValueError("trials was given, but the model was fitted without trials.")
        extras = {"offset": offset, "trials": trials}
        rows = self._rows(new_data, extras, {} if noise else {"trials": 1.0}, groups=group_effects)
        rows = rows if group_effects else rows._replace(groups=[])
        if family.name == "ordinal" and not (noise or linear):
            self._limited(rows, len(self.categories))
        for term, own in zip(self._reader.groups, rows.groups, strict=False):
            if own.new and not allow_new_levels:
                raise ValueError(
                    f"{term.name!r} has levels not seen in fitting: {quoted(map(':'.join, own.new))}. Pass "
                    "allow_new_levels=True to draw their effects from the population of levels, or "
                    f"group_effects=False to leave all effects out. The fitted levels are {quoted(term.levels)}."
                )
        rng = make_rng(seed)

        def predict(values: Tensor, sites: Sites) -> Tensor:
            if noise:
                return torch.from_numpy(family.draw(values, sites, rows.trials.cpu(), rng)).double()
            if linear and family.name == "ordinal":  # Its intercept is reported as part of the cutpoints.
                return values - self.model.coefficients(sites)[0][:, None]
            return values if linear else family.mean(values, sites)

        return self._deliver(self._over_draws(predict, rows, prior, rng), rows, new_data)

    def variance_explained(self, *, prior: bool = False) -> pd.Series:
        """Draws of var(η) / (var(η) + σ²), for the linear predictor η of the fitted rows without the offset.

        The column `R2` is the prior's parameter, which says how large coefficients are expected to be, and
        stays uncertain if there are few. This is what the coefficients and effects of each draw do explain.

        Args:
            prior: Whether to use `prior_draws` in place of `draws`.
        """
        family, rows = self.model.family, self._reader.rows

        def explained(linear: Tensor, sites: Sites) -> Tensor:
            return 1 / (1 + (family.unit * family.sigma(sites)) ** 2 / linear.var(-1))

        values = self._over_draws(explained, rows._replace(offset=0 * rows.offset), prior)
        return pd.Series(values.numpy(), name="variance_explained")

    def _log_likelihood(self) -> Tensor:
        return self._over_draws(self.model.family.log_likelihood, self._limited(self._reader.rows), False)

    def _observed(self) -> Tensor:
        return self.model.family.observed()

    def _over_draws(
        self,
        function: Callable[[Tensor, Sites], Tensor],
        rows: Rows,
        prior: bool,
        rng: np.random.Generator | None = None,
    ) -> Tensor:
        """A function of the rows' linear predictor and the sites, on as many draws at a time as fit the cache."""
        model, family, whole = self.model, self.model.family, self._prior_sites if prior else self._sites
        design, offset = Design(rows, model.scaling, model.effects), rows.offset.cpu() + family.centre
        count, step, result = len(whole["variances"]), max(1, CELLS_AT_ONCE // max(1, len(offset))), None
        for start in range(0, count, step):
            sites = {name: values[start : start + step] for name, values in whole.items()}
            sites = model.with_new_levels(sites, rows, rng) if rng else sites
            values = function(family.unit * design.linear(sites) + offset, sites)
            result = values.new_empty(count, *values.shape[1:]) if result is None else result
            result[start : start + step] = values
        assert result is not None
        return result
