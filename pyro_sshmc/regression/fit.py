"""A fitted regression: its draws, and what follows from them."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import median_abs_deviation
from torch import Tensor

from pyro_sshmc.diagnostics.export import assemble
from pyro_sshmc.diagnostics.summary import mixing
from pyro_sshmc.diagnostics.verdict import Verdict, judge
from pyro_sshmc.messages import quoted
from pyro_sshmc.regression import plots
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
from pyro_sshmc.regression.rows import Reader, Rows

_MOST_CELLS = 250_000_000


def make_rng(seed: int | None) -> np.random.Generator:
    """A generator of its own for one call. Without a seed, `pyro.set_rng_seed` still governs it."""
    return np.random.default_rng(int(torch.randint(2**62, (), device="cpu")) if seed is None else seed)


class R2Fit:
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
        self._num_chains, self._diverging = num_chains, posterior.diverging
        self._quantities = ["Intercept", *reader.names, *SCALARS]
        self.draws = self._tabulate(posterior.strata, posterior.common, rng)
        self.method = "exact" if posterior.diverging is None else "sshmc"
        self.num_divergences = 0 if posterior.diverging is None else int(posterior.diverging.sum())
        self.index = reader.index
        self._prior_seed = int(rng.integers(2**63))

    def __repr__(self) -> str:
        return (
            f"Regression of {self._reader.outcome_name} on {len(self._reader.names)} predictors: "
            f"{len(self.index)} rows, {len(self.draws)} {self.method} draws\n"
            + self.summary().to_string(float_format="{:.4g}".format)
        )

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

    def _by_chain(self, values: Any) -> np.ndarray:
        """Draws in the shape (chain, draw, …), cut to chains of one length."""
        values = np.asarray(values)
        length = len(values) // self._num_chains
        return (
            values[: length * self._num_chains]
            .reshape(length, self._num_chains, *values.shape[1:])
            .swapaxes(0, 1)
        )

    def _judge(self) -> Verdict:
        """What `diagnose` would say of the chains."""
        samples = {
            str(name): torch.tensor(self._by_chain(values), device="cpu")
            for name, values in self.draws.items()
        }
        return judge(samples, {"diverging": self._by_chain(self._diverging).astype(float)})

    @cached_property
    def prior_draws(self) -> pd.DataFrame:
        """Draws from the prior, laid out like `draws`.

        Improper priors cannot be drawn from, so σ_y is held at the outcome's standard deviation, and a
        flat intercept at the value that reproduces the outcome's mean.
        """
        rng = make_rng(self._prior_seed)
        return self._tabulate(*draw_prior(self._statistics, self._priors, len(self.draws), rng), rng)

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Summarise each column of `draws`.

        Args:
            prob: The probability of the central intervals.

        Returns:
            `median`, `mad_sd` (the median absolute deviation, scaled to match a normal's standard
                deviation), `mean`, `sd`, and the interval from `lower` to `upper`. Chains add `ess` and
                `r_hat`.
        """
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie strictly between 0 and 1, but is {prob!r}.")
        draws = self.draws
        table = pd.DataFrame(
            {
                "median": draws.median(),
                "mad_sd": median_abs_deviation(draws, scale="normal"),
                "mean": draws.mean(),
                "sd": draws.std(),
                "lower": draws.quantile((1 - prob) / 2),
                "upper": draws.quantile((1 + prob) / 2),
            }
        )
        if self.method == "exact":
            return table
        found = mixing(torch.tensor(self._by_chain((draws - table["mean"]) / table["sd"]), device="cpu"))
        return table.assign(ess=found["n_eff"].numpy(), r_hat=found["r_hat"].numpy())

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
        if new_data is not None:
            rows = self._reader.read_new(new_data, extras if noise else extras | {"weights": 1.0})
            like = new_data if isinstance(new_data, Tensor) else None
        elif given := [role for role, value in extras.items() if value is not None]:
            raise ValueError(f"{quoted(given)} can only be given together with new_data.")
        else:
            rows, like = self._reader.rows, self._reader.like
        outcome, sd = self._moments(self.prior_draws if prior else self.draws, rows)
        if noise:
            generator = torch.Generator(outcome.device).manual_seed(int(make_rng(seed).integers(2**63)))
            outcome.addcmul_(sd, torch.empty_like(sd).normal_(generator=generator))
        if new_data is not None and not rows.used.all():
            complete, outcome = outcome, outcome.new_full((len(outcome), len(rows.used)), math.nan)
            outcome[:, torch.from_numpy(rows.used).to(outcome.device)] = complete
        return _convert(outcome, like)

    def log_likelihood(self) -> np.ndarray | Tensor:
        """The log density of each fitted row under each draw, in the shape (draws, rows)."""
        return _convert(self._log_likelihood(), self._reader.like)

    def _log_likelihood(self) -> Tensor:
        mean, sd = self._moments(self.draws, self._reader.rows)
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
        if math.prod(shape) > _MOST_CELLS:
            raise ValueError(
                f"{shape[0]} draws for {shape[1]} rows exceed the limit of {_MOST_CELLS:,} values. Predict "
                f"the rows in pieces, fit with fewer num_samples, or use to_arviz(pointwise=False)."
            )
        values = draws[self._columns("Intercept", *self._reader.names, "sigma")].to_numpy()
        parameters = rows.offset.new_tensor(values).reshape(len(draws), -1, len(self._statistics))
        mean = parameters.new_empty(shape)
        for own, members in zip(parameters.unbind(-1), rows.by_stratum(len(self._statistics)), strict=True):
            mean[:, members] = torch.addmm(own[:, :1], own[:, 1:-1], rows.predictors[members].double().T)
        return mean.add_(rows.offset), parameters[:, -1, rows.stratum].div_(rows.weights.sqrt())

    def to_arviz(self, *, pointwise: bool = True) -> Any:
        """Export to an `InferenceData`, or a `DataTree` under ArviZ 1, for `arviz.loo` and ArviZ's plots.

        A name that ArviZ cannot hold, such as `draw`, is changed with a warning.

        Args:
            pointwise: Whether to include the log-likelihood and the prior and posterior predictions, each
                of which has a value for every draw and row.
        """
        outcome, levels = self._reader.outcome_name, self._reader.levels
        by_row = ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive")
        dims: dict[Any, list[str]] = {(group, outcome): ["observation"] for group in by_row}
        coords: dict[str, np.ndarray] = {"observation": np.flatnonzero(self._reader.rows.used)}

        def variables(draws: pd.DataFrame) -> dict[str, np.ndarray]:
            if levels is None:
                return {name: self._by_chain(draws[name]) for name in draws}
            stratified = {name: self._by_chain(draws[self._columns(name)]) for name in self._quantities}
            return stratified | {name: self._by_chain(draws[name]) for name in COMMON}

        if levels is not None:
            dims |= {name: ["stratum"] for name in self._quantities}
            coords["stratum"] = np.array([str(level) for level in levels])
        groups = {"posterior": variables(self.draws), "prior": variables(self.prior_draws)}
        groups["observed_data"] = {outcome: self._reader.outcome.cpu().numpy()}
        if self._diverging is not None:
            groups["sample_stats"] = {"diverging": self._by_chain(self._diverging)}
        if pointwise:
            for group, values in {
                "log_likelihood": self._log_likelihood(),
                "posterior_predictive": self.predict(seed=self._prior_seed + 1),
                "prior_predictive": self.predict(prior=True, seed=self._prior_seed + 2),
            }.items():
                groups[group] = {
                    outcome: self._by_chain(values.cpu().numpy() if isinstance(values, Tensor) else values)
                }
        return assemble(groups, dims=dims, coords=coords)

    def plot_coefficients(
        self, names: Sequence[str] | None = None, *, prob: float = 0.9, ax: Any = None
    ) -> Any:
        """Plot medians, with thick 50% intervals inside thin wider ones.

        Args:
            names: The columns of `draws` to show. By default, all coefficients but the intercept.
            prob: The probability of the thin intervals.
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.
        """
        names = (
            self._columns(*self._reader.names)
            if names is None
            else [names]
            if isinstance(names, str)
            else list(names)
        )
        if unknown := [name for name in names if name not in self.draws]:
            raise ValueError(
                f"The draws have no column {quoted(unknown)}. They have: {quoted(self.draws, 20)}."
            )
        return plots.intervals(self.summary(prob).loc[names], self.summary(0.5).loc[names], prob, ax)

    def plot_r2(self, *, ax: Any = None) -> Any:
        """Plot the prior of R² against its posterior; with strata, those of the common R².

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.
        """
        if self._reader.levels is None:
            return plots.prior_and_posterior(self._priors.shapes, self.draws["R2"], None, ax)
        medians = self.draws[self._columns("R2")].median()
        return plots.prior_and_posterior(self._priors.shapes, self.draws["R2_common"], medians, ax)


def _convert(values: Tensor, like: Tensor | None) -> np.ndarray | Tensor:
    if like is None:
        return values.cpu().numpy()
    return values.to(like.dtype) if like.is_floating_point() else values
