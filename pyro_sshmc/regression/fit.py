"""The fit of `r2_lm`."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.regression.decomposition import Statistics
from pyro_sshmc.regression.parameters import (
    COMMON,
    SCALARS,
    Posterior,
    Primitives,
    Priors,
    draw_prior,
    report,
)
from pyro_sshmc.regression.results import Labelled, Results, make_rng
from pyro_sshmc.regression.rows import Reader, Rows


class R2Fit(Results):
    """The result of `r2_lm`.

    Attributes:
        draws: A DataFrame with a row for each posterior draw, and the columns `Intercept`, one for each
            coefficient, `sigma`, `log_fit_ratio`, `R2` and `mean_PPD`. With strata, each comes once for
            each stratum, as in `R2[north]`, followed by `R2_common` and `R2_spread`.
        method: `"exact"` or `"sshmc"`.
        num_divergences: The number of divergent transitions after warm-up; zero for exact draws.
        index: The labels of the rows that were fitted.
    """

    def __init__(
        self,
        reader: Reader,
        statistics: list[Statistics],
        priors: Priors,
        posterior: Posterior,
        num_chains: int,
        rng: np.random.Generator,
    ) -> None:
        self._reader, self._statistics, self._priors = reader, statistics, priors
        self._quantities = ["Intercept", *reader.names, *SCALARS]
        self._r2_shapes, self._coefficients = priors.shapes, self._columns(*reader.names)
        self._labelled = (
            {}
            if reader.levels is None
            else dict.fromkeys(self._quantities, Labelled("stratum", [*reader.levels]))
        )
        sample_stats = None if posterior.diverging is None else {"diverging": posterior.diverging}
        draws = self._tabulate(posterior.strata, posterior.common, rng)
        super().__init__(reader, draws, num_chains, sample_stats, rng)

    def __repr__(self) -> str:
        title = f"Regression of {self._reader.outcome_name} on {len(self._reader.names)} predictors"
        return self._describe(title, self.draws)

    def _columns(self, *quantities: str) -> list[str]:
        """The columns of `draws` that hold some quantities, each for every stratum."""
        if self._reader.levels is None:
            return list(quantities)
        return [f"{quantity}[{level}]" for quantity in quantities for level in self._reader.levels]

    def _tabulate(
        self, strata: list[Primitives], common: np.ndarray | None, rng: np.random.Generator
    ) -> pd.DataFrame:
        values = np.stack([report(*pair, rng) for pair in zip(strata, self._statistics, strict=True)], -1)
        table = pd.DataFrame(values.reshape(len(values), -1), columns=self._columns(*self._quantities))
        return table if common is None else table.join(pd.DataFrame(common, columns=COMMON))

    @cached_property
    def prior_draws(self) -> pd.DataFrame:
        """Draws from the prior, laid out like `draws`.

        Improper priors cannot be drawn from, so σ_y is held at the outcome's standard deviation, and a
        flat intercept at the value that reproduces the outcome's mean.
        """
        rng = make_rng(self._prior_seed)
        return self._tabulate(*draw_prior(self._statistics, self._priors, len(self.draws), rng), rng)

    def predict(
        self,
        new_data: Any = None,
        *,
        noise: bool = True,
        prior: bool = False,
        weights: Any = None,
        offset: Any = None,
        strata: Any = None,
        seed: int | None = None,
    ) -> np.ndarray | Tensor:
        """Draw outcomes from the posterior or the prior predictive distribution.

        Args:
            new_data: Rows in the form that was fitted; the outcome is not needed. By default, the fitted
                rows. Rows with missing values get NaN and a warning.
            noise: Whether to add residuals. Without them, the draws are of the mean outcome.
            prior: Whether to use `prior_draws` in place of `draws`.
            weights: For the new rows, if the fit had weights and `noise` is on. By default, the column
                that was named in fitting.
            offset: For the new rows, if the fit had an offset. It has the same default.
            strata: For the new rows, if the fit had strata. It has the same default.
            seed: Makes the residuals repeatable.

        Returns:
            An array of the shape (draws, rows), or a tensor if the rows were tensors.
        """
        extras = {"weights": weights, "offset": offset, "strata": strata}
        rows = self._rows(new_data, extras, {} if noise else {"weights": 1.0})
        outcome, sd = self._moments(self.prior_draws if prior else self.draws, rows)
        if noise:
            generator = torch.Generator(outcome.device).manual_seed(int(make_rng(seed).integers(2**63)))
            outcome.addcmul_(sd, torch.empty_like(sd).normal_(generator=generator))
        return self._deliver(outcome, rows, new_data)

    def _log_likelihood(self) -> Tensor:
        mean, sd = self._moments(self.draws, self._limited(self._reader.rows))
        return (
            mean.sub_(self._reader.outcome)
            .div_(sd)
            .square_()
            .add_(math.log(2 * math.pi))
            .div_(-2)
            .sub_(sd.log_())
        )

    def _moments(self, draws: pd.DataFrame, rows: Rows) -> tuple[Tensor, Tensor]:
        """The outcome's mean and standard deviation, for each draw and row."""
        shape = len(draws), len(rows.predictors)
        values = draws[self._columns("Intercept", *self._reader.names, "sigma")].to_numpy()
        parameters = rows.offset.new_tensor(values).reshape(len(draws), -1, len(self._statistics))
        mean = parameters.new_empty(shape)
        for own, members in zip(parameters.unbind(-1), rows.by_stratum(len(self._statistics)), strict=True):
            mean[:, members] = torch.addmm(own[:, :1], own[:, 1:-1], rows.predictors[members].double().T)
        return mean.add_(rows.offset), parameters[:, -1, rows.stratum].div_(rows.weights.sqrt())
