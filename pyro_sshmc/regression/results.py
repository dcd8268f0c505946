"""What the fits of both regressions share: the summary, the verdict, ArviZ and the plots."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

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
from pyro_sshmc.regression.rows import Reader, Rows
from pyro_sshmc.sampler.remedies import Remedies

_MOST_CELLS = 250_000_000


def make_rng(seed: int | None) -> np.random.Generator:
    """A generator of its own for one call. Without a seed, `pyro.set_rng_seed` still governs it."""
    return np.random.default_rng(int(torch.randint(2**62, (), device="cpu")) if seed is None else seed)


def refuse_bad_counts(**counts: Any) -> None:
    """Stop unless each argument is a positive integer."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or count < 1:
            raise ValueError(f"{name} must be a positive integer, but is {count!r}.")


def refuse_clashes(columns: Sequence[str]) -> None:
    """Stop if two columns of the draws would have one name."""
    if clashes := [name for name, count in Counter(columns).items() if count > 1]:
        raise ValueError(f"Two columns of the draws would be named {quoted(clashes)}. Rename that predictor.")


def interleave(chains: Any, size: int) -> np.ndarray:
    """The first draws of an array of the shape (chain, draw, …), with draw i from chain i modulo their number."""
    values = np.asarray(chains).swapaxes(0, 1)
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])[:size]


class Labelled(NamedTuple):
    """A quantity with one column of the draws for each label of a dimension."""

    dimension: str
    labels: Sequence[object]

    def columns(self, name: str) -> list[str]:
        return [f"{name}[{label}]" for label in self.labels]


class Results(ABC):
    """Draws of a regression, and what follows from them. Draw i belongs to chain i modulo their number.

    Args:
        reader: Holds the fitted rows.
        draws: A column for each quantity.
        num_chains: The number of chains.
        statistics: The sampler's, with a value for each draw, or `None` for exact draws.
        rng: Seeds the draws from the prior.
    """

    _r2_shapes: tuple[float, float]
    _coefficients: list[str]
    """The columns that are plotted by default."""
    _labelled: dict[str, Labelled]
    _remedies = Remedies()

    def __init__(
        self,
        reader: Reader,
        draws: pd.DataFrame,
        num_chains: int,
        statistics: dict[str, np.ndarray] | None,
        rng: np.random.Generator,
    ) -> None:
        self._reader, self._num_chains, self._sample_stats = reader, num_chains, statistics
        self.draws, self.index = draws, reader.index
        self.method = "exact" if statistics is None else "sshmc"
        self.num_divergences = 0 if statistics is None else int(statistics["diverging"].sum())
        self._prior_seed = int(rng.integers(2**63))

    @property
    @abstractmethod
    def prior_draws(self) -> pd.DataFrame:
        """Draws from the prior, laid out like `draws`."""

    @abstractmethod
    def predict(self, *, prior: bool = False, seed: int | None = None) -> np.ndarray | Tensor:
        """Draw outcomes from the posterior or the prior predictive distribution."""

    @abstractmethod
    def _log_likelihood(self) -> Tensor: ...

    def _observed(self) -> Tensor:
        """The outcome, coded as its predictions are."""
        return self._reader.outcome

    def _judged(self) -> pd.DataFrame:
        return self.draws

    def _describe(self, title: str, draws: pd.DataFrame) -> str:
        return f"{title}: {len(self.index)} rows, {len(draws)} {self.method} draws\n" + self._summarise(
            draws, 0.9
        ).to_string(float_format="{:.4g}".format)

    def _by_chain(self, values: Any) -> np.ndarray:
        """Draws in the shape (chain, draw, …), cut to chains of one length."""
        values = np.asarray(values)
        length = len(values) // self._num_chains
        return (
            values[: length * self._num_chains]
            .reshape(length, self._num_chains, *values.shape[1:])
            .swapaxes(0, 1)
        )

    @cached_property
    def verdict(self) -> Verdict:
        """The checks of `diagnose`, under the names of the columns of `draws`."""
        table = self._judged()
        values = torch.tensor(self._by_chain(table), device="cpu")
        statistics = self._sample_stats or {"diverging": np.zeros(len(table))}
        return judge(
            dict(zip(table.columns, values.unbind(-1), strict=True)),
            {name: self._by_chain(each).astype(float) for name, each in statistics.items()},
            self._remedies,
        )

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Summarise each column of `draws`.

        Args:
            prob: The probability of the central intervals.

        Returns:
            `median`, `mad_sd` (the median absolute deviation, scaled to match a normal's standard
                deviation), `mean`, `sd`, and the interval from `lower` to `upper`. Chains add `ess` and
                `r_hat`.
        """
        return self._summarise(self.draws, prob)

    def _summarise(self, draws: pd.DataFrame, prob: float) -> pd.DataFrame:
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie strictly between 0 and 1, but is {prob!r}.")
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

    def _rows(self, new_data: Any, extras: dict[str, Any], unused: dict[str, float], **options: bool) -> Rows:
        """The rows to predict. `unused` has stand-ins for the extras that this prediction does not need."""
        if new_data is not None:
            return self._limited(self._reader.read_new(new_data, extras | unused, **options))
        if given := [role for role, value in extras.items() if value is not None]:
            raise ValueError(f"{quoted(given)} can only be given together with new_data.")
        return self._limited(self._reader.rows)

    def _limited(self, rows: Rows, width: int = 1) -> Rows:
        if len(self.draws) * len(rows.predictors) * width > _MOST_CELLS:
            raise ValueError(
                f"{len(self.draws)} draws for {len(rows.predictors)} rows exceed the limit of {_MOST_CELLS:,} "
                "values. Predict the rows in pieces, fit with fewer num_samples, or use "
                "to_arviz(pointwise=False)."
            )
        return rows

    def _deliver(self, values: Tensor, rows: Rows, new_data: Any = None) -> np.ndarray | Tensor:
        """Values for each draw and row as the user's kind of array, with NaN for incomplete new rows."""
        like = self._reader.like if new_data is None else new_data if isinstance(new_data, Tensor) else None
        if new_data is not None and not rows.used.all():
            shape = len(values), len(rows.used), *values.shape[2:]
            complete, values = values, values.new_full(shape, math.nan)
            values[:, torch.from_numpy(rows.used).to(values.device)] = complete
        if like is None:
            return values.cpu().numpy()
        return values.to(rows.offset.device, like.dtype if like.is_floating_point() else None)

    def log_likelihood(self) -> np.ndarray | Tensor:
        """The log density of each fitted row under each draw, in the shape (draws, rows)."""
        return self._deliver(self._log_likelihood(), self._reader.rows)

    def to_arviz(self, *, pointwise: bool = True) -> Any:
        """Export to an `InferenceData`, or a `DataTree` under ArviZ 1, for `arviz.loo` and ArviZ's plots.

        A name that ArviZ cannot hold, such as `draw`, is changed with a warning.

        Args:
            pointwise: Whether to include the log-likelihood and the prior and posterior predictions, each
                of which has a value for every draw and row.
        """
        outcome = self._reader.outcome_name
        by_row = ("observed_data", "log_likelihood", "posterior_predictive", "prior_predictive")
        dims: dict[Any, list[str]] = {(group, outcome): ["observation"] for group in by_row}
        coords: dict[str, np.ndarray] = {"observation": np.flatnonzero(self._reader.rows.used)}
        owners: dict[str, str] = {}
        for name, labelled in self._labelled.items():
            dims[name], coords[labelled.dimension] = (
                [labelled.dimension],
                np.array([*map(str, labelled.labels)]),
            )
            owners |= dict.fromkeys(labelled.columns(name), name)

        def variables(draws: pd.DataFrame) -> dict[str, np.ndarray]:
            return {
                name: self._by_chain(
                    draws[self._labelled[name].columns(name) if name in self._labelled else name]
                )
                for name in dict.fromkeys(owners.get(column, column) for column in draws.columns)
            }

        groups = {"posterior": variables(self.draws), "prior": variables(self.prior_draws)}
        groups["observed_data"] = {outcome: self._observed().cpu().numpy()}
        groups["sample_stats"] = {
            name: self._by_chain(each) for name, each in (self._sample_stats or {}).items()
        }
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
            names: The columns of `draws` to show. By default, all coefficients but the intercept, and
                the standard deviations of group terms.
            prob: The probability of the thin intervals.
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.
        """
        names = self._coefficients if names is None else [names] if isinstance(names, str) else list(names)
        if unknown := [name for name in names if name not in self.draws]:
            raise ValueError(
                f"The draws have no column {quoted(unknown)}. They have: {quoted(self.draws, 20)}."
            )
        draws = self.draws[names]
        return plots.intervals(self._summarise(draws, prob), self._summarise(draws, 0.5), prob, ax)

    def plot_r2(self, *, ax: Any = None) -> Any:
        """Plot the prior of R² against its posterior; with strata, those of the common R².

        Args:
            ax: The Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.
        """
        if "R2" not in self._labelled:
            return plots.prior_and_posterior(self._r2_shapes, self.draws["R2"], None, ax)
        medians = self.draws[self._labelled["R2"].columns("R2")].median()
        return plots.prior_and_posterior(self._r2_shapes, self.draws["R2_common"], medians, ax)
