"""The outcomes of `r2_glm`: what each family accepts, its likelihood, and its own parameters."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from pyro_sshmc.distributions.negative_binomial import LogMeanNegativeBinomial
from pyro_sshmc.distributions.ordinal import OrderedProbit
from pyro_sshmc.messages import listing, quoted, suggestion, warn
from pyro_sshmc.regression.rows import Reader
from pyro_sshmc.tables import cells
from pyro_sshmc.tables.categories import read_column
from pyro_sshmc.tables.scales import scale_notes

Sites = Mapping[str, Tensor]
MOST_CATEGORIES = 50
LARGEST_RATE = 1e15
"""Past it, a Poisson count is its rate to seven digits. Draws from the prior get there."""


class Family(ABC):
    """An outcome, checked for its family.

    The sites that a family samples may have leading dimensions for draws. A linear predictor has those, and
    then one for the rows.

    Attributes:
        values: The outcome, as the likelihood takes it.
        centre: The linear predictor, less the offset, that gives about the mean outcome.
        unit: Of the linear predictor in the Pyro model.
        residual_scale: The square root of the pseudo-variance, or the prior mean of a normal outcome's σ.
        categories: The outcome's values in their order, if it has few.
    """

    name: ClassVar[str]
    takes_labels: ClassVar[bool] = False
    reported: ClassVar[tuple[str, ...]] = ()
    """The family's own columns of the draws."""
    centre: float
    residual_scale: float

    def __init__(self, reader: Reader, residual_scale: float | None) -> None:
        self.outcome_name, self.values = reader.outcome_name, reader.outcome.cpu()
        self.offset, self.trials = reader.rows.offset.cpu(), reader.rows.trials.cpu()
        self.unit, self.categories = 1.0, list[Any]()
        if reader.has_trials and self.name != "binomial":
            raise ValueError(f"The outcome {self.outcome_name!r} has trials, which need family='binomial'.")
        self._read(reader)
        if residual_scale is not None:
            self.residual_scale = residual_scale

    @property
    def counts(self) -> bool:
        """Whether the outcome is a count, whose noise can be told from an effect for each row."""
        return not (self.categories or self.name == "gaussian")

    @abstractmethod
    def _read(self, reader: Reader) -> None:
        """Check the outcome, and set the attributes."""

    @abstractmethod
    def distribution(self, linear: Tensor, sites: Sites, trials: Tensor) -> dist.TorchDistribution:
        """Of the outcome, in the units of `linear`."""

    @abstractmethod
    def draw(self, linear: Tensor, sites: Sites, trials: Tensor, rng: np.random.Generator) -> np.ndarray:
        """Outcomes, in the units of the data."""

    @abstractmethod
    def mean(self, linear: Tensor, sites: Sites) -> Tensor:
        """The mean outcome, or a probability."""

    def sample(self) -> dict[str, Tensor]:
        """Sample the family's own sites."""
        return {}

    def sigma(self, sites: Sites) -> Tensor:
        """The noise against which R² is measured, in the model's unit."""
        return self.offset.new_tensor(self.residual_scale)

    def standardised(self) -> tuple[Tensor, Tensor]:
        """The outcome and the offset of the Pyro model, whose intercept is counted from `centre`."""
        return self.values, self.offset + self.centre

    def log_likelihood(self, linear: Tensor, sites: Sites) -> Tensor:
        """Of the fitted rows, from a linear predictor in the units of the data."""
        return self.distribution(linear, sites, self.trials).log_prob(self.values)

    def observed(self) -> Tensor:
        """The outcome, coded as `draw` codes it."""
        return self.values

    def report(self, intercept: Tensor, sites: Sites) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The columns of the draws that come before the coefficients, and those that come after."""
        return {"Intercept": intercept}, {}

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the thresholds that its linear predictor should lie above and below, or −1 for none."""
        nothing = np.full(len(self.values), -1)
        return nothing, nothing

    def _refuse(self, problem: str, remedy: str) -> ValueError:
        return ValueError(f"The outcome {self.outcome_name!r} {problem}. {remedy}")

    def _refuse_constant(self, is_constant: Any) -> None:
        if is_constant:
            raise self._refuse("is constant", "There is nothing to explain.")

    def _refuse_other_than_counts(self, remedy: str) -> None:
        for bad, what in ((self.values < 0, "negative values"), (self.values % 1 != 0, "fractions")):
            if bad.any():
                raise self._refuse(
                    f"must hold counts for family={self.name!r}, but has {what}: {_examples(self.values[bad])}",
                    remedy,
                )


def _examples(values: Tensor) -> str:
    return listing((f"{value:g}" for value in values.unique().tolist()), 5)


class Gaussian(Family):
    name, reported = "gaussian", ("sigma",)

    def _read(self, reader: Reader) -> None:
        rest = self.values - self.offset
        self.centre, self.unit = float(rest.mean()), float(rest.std())
        size = max(self.values.abs().max(), self.offset.abs().max())
        self._refuse_constant(self.unit <= 8 * reader.precision[-1] * size)
        self.residual_scale = self.unit

    def sample(self) -> dict[str, Tensor]:
        rate = self.offset.new_tensor(self.unit / self.residual_scale)
        return {"sigma": pyro.sample("sigma", dist.Exponential(rate))}

    def sigma(self, sites: Sites) -> Tensor:
        return sites["sigma"]

    def standardised(self) -> tuple[Tensor, Tensor]:
        return (self.values - self.offset - self.centre) / self.unit, self.values.new_zeros(())

    def distribution(self, linear: Tensor, sites: Sites, trials: Tensor) -> dist.TorchDistribution:
        return dist.Normal(linear, sites["sigma"][..., None])

    def log_likelihood(self, linear: Tensor, sites: Sites) -> Tensor:
        return super().log_likelihood(linear, {"sigma": self.unit * sites["sigma"]})

    def draw(self, linear: Tensor, sites: Sites, trials: Tensor, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(linear.numpy(), self.unit * sites["sigma"][..., None].numpy())

    def mean(self, linear: Tensor, sites: Sites) -> Tensor:
        return linear

    def report(self, intercept: Tensor, sites: Sites) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        return {"Intercept": intercept}, {"sigma": self.unit * sites["sigma"]}


class Binomial(Family):
    """With a logit link. Without trials, the outcome is binary."""

    name, takes_labels = "binomial", True

    def _read(self, reader: Reader) -> None:
        if reader.has_trials:
            self._read_counts(reader)
        else:
            self._read_binary(reader)
        share = float(self.values.sum() / self.trials.sum().clamp(min=1))
        self._refuse_constant(share in (0, 1))
        self.centre = special.logit(share) - float(self.offset.mean())
        self.residual_scale = math.pi / math.sqrt(3)

    def _read_counts(self, reader: Reader) -> None:
        if reader.labels is not None:
            raise self._refuse(
                f"has trials, but holds labels: {quoted(reader.labels.categories)}", "Give counts."
            )
        self._refuse_other_than_counts(
            "Give the number of successes; for a proportion p, write round(p * n)."
        )
        if (excess := self.values > self.trials).any():
            first = int(excess.nonzero()[0])
            raise self._refuse(
                f"has more successes than trials in {int(excess.sum())} rows, such as {self.values[first]:g} of "
                f"{self.trials[first]:g} in row {reader.index.tolist()[first]!r}",
                "Correct those rows. In cbind, the second column is the failures.",
            )
        refuse_bad_trials(self.trials, self.outcome_name)

    def _read_binary(self, reader: Reader) -> None:
        name = self.outcome_name
        self.categories = (
            self.values.unique() if reader.labels is None else reader.labels.categories
        ).tolist()
        self._refuse_constant(len(self.categories) < 2)
        shown = _examples(self.values) if reader.labels is None else quoted(self.categories, 5)
        if len(self.categories) > 2:
            remedy = "Recode it, or use family='ordinal' for ordered categories."
            if reader.labels is None and 0 <= self.categories[0] < self.categories[-1] <= 1:
                remedy = (
                    "For a proportion p of n trials, fit round(p * n) | trials(n) with family='binomial'."
                )
            elif reader.labels is None:
                remedy += f" For successes among n trials, fit {name} | trials(n) with family='binomial'."
            raise self._refuse(
                f"must have two values for family={self.name!r}, but has {len(self.categories)}: {shown}",
                remedy,
            )
        if reader.labels is None and self.categories != [0, 1]:
            raise self._refuse(
                f"must be 0 or 1 for family={self.name!r}, but is {shown}",
                f"Say which is a success, as in I({name} == {self.categories[1]:g}).",
            )
        if reader.labels is not None and (marks := list(filter(cells.is_mark, self.categories))):
            warn(f"The outcome {name!r} has the level {quoted(marks)}, which looks like a missing value.")

    def distribution(self, linear: Tensor, sites: Sites, trials: Tensor) -> dist.TorchDistribution:
        return dist.Bernoulli(logits=linear) if self.categories else dist.Binomial(trials, logits=linear)

    def draw(self, linear: Tensor, sites: Sites, trials: Tensor, rng: np.random.Generator) -> np.ndarray:
        refuse_bad_trials(trials, self.outcome_name)
        return rng.binomial(trials.long().numpy(), linear.sigmoid().numpy())

    def mean(self, linear: Tensor, sites: Sites) -> Tensor:
        return linear.sigmoid()

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.values > 0, 0, -1), np.where(self.values < self.trials, 0, -1)


def refuse_bad_trials(trials: Tensor, outcome_name: str) -> None:
    """Stop unless they are counts."""
    if (bad := (trials < 0) | (trials % 1 != 0)).any():
        raise ValueError(f"The trials of {outcome_name!r} must be counts, but hold {_examples(trials[bad])}.")


class Bernoulli(Binomial):
    name = "bernoulli"


class Poisson(Family):
    """With a log link, and the pseudo-variance log(1 + 1/mean) of a log-normal with the same two moments."""

    name = "poisson"

    def _read(self, reader: Reader) -> None:
        self._refuse_other_than_counts(
            "Correct those rows. For a rate, fit the count with offset(log(exposure))."
        )
        self._refuse_constant(not self.values.any())
        self.centre = float(self.values.sum().log() - self.offset.logsumexp(0))
        self.residual_scale = math.sqrt(math.log1p(1 / float(self.values.mean())))

    def distribution(self, linear: Tensor, sites: Sites, trials: Tensor) -> dist.TorchDistribution:
        return dist.Poisson(linear.exp())

    def draw(self, linear: Tensor, sites: Sites, trials: Tensor, rng: np.random.Generator) -> np.ndarray:
        rate = linear.exp().numpy()
        return np.where(rate < LARGEST_RATE, rng.poisson(np.fmin(rate, LARGEST_RATE)), rate)

    def mean(self, linear: Tensor, sites: Sites) -> Tensor:
        return linear.exp()

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.values > 0, 0, -1), np.zeros(len(self.values), dtype=int)


class NegativeBinomial(Poisson):
    """The variance is μ + (dispersion · μ)², and dispersion² = 1/shape joins 1/mean in the pseudo-variance."""

    name, reported = "negative_binomial", ("shape",)

    def sample(self) -> dict[str, Tensor]:
        return {"dispersion": pyro.sample("dispersion", dist.Exponential(self.values.new_ones(())))}

    def sigma(self, sites: Sites) -> Tensor:
        return (super().sigma(sites).square().expm1() + sites["dispersion"].square()).log1p().sqrt()

    def distribution(self, linear: Tensor, sites: Sites, trials: Tensor) -> dist.TorchDistribution:
        return LogMeanNegativeBinomial(linear, sites["dispersion"][..., None] ** -2)

    def draw(self, linear: Tensor, sites: Sites, trials: Tensor, rng: np.random.Generator) -> np.ndarray:
        shape = sites["dispersion"][..., None].numpy() ** -2
        factors = torch.from_numpy(rng.gamma(shape, 1 / shape, linear.shape))
        return super().draw(linear + factors.log(), sites, trials, rng)

    def report(self, intercept: Tensor, sites: Sites) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        return {"Intercept": intercept}, {"shape": sites["dispersion"] ** -2}


class Ordinal(Family):
    """With a probit link. The cutpoints are gaps about a mean of zero, and the intercept moves them all."""

    name, takes_labels = "ordinal", True

    def _read(self, reader: Reader) -> None:
        column = pd.Series(self.values.numpy())
        if (labels := reader.labels) is not None:
            column = pd.Series(pd.Categorical.from_codes(column.astype(int), dtype=labels))
            if not labels.ordered and None in map(cells.number, labels.categories):
                raise self._refuse(
                    f"holds text with no stated order: {quoted(labels.categories)}",
                    "State it with pd.Categorical(column, categories=[lowest, ..., highest], ordered=True), "
                    f"or write ordered({self.outcome_name}, levels = c(...)).",
                )
        read = read_column(self.outcome_name, column)
        self.categories = [
            int(each) if each == cells.number(each) and not each % 1 else each for each in read.categories
        ]
        self._refuse_constant(len(self.categories) < 2)
        if len(self.categories) > MOST_CATEGORIES:
            raise self._refuse(
                f"has {len(self.categories)} values, and family='ordinal' takes up to {MOST_CATEGORIES}",
                "Cut it into fewer, or use family='gaussian'.",
            )
        for note in scale_notes({self.outcome_name: read}):
            warn(re.sub(r"pass missing_codes=(\[.*\])", r"replace \1 by NaN", note))
        self.values = torch.tensor(read.codes, device="cpu")
        counts = self.values.bincount().double()
        # The mean that holds the cutpoints is weighted by the rows beside each, so a rare category moves no other.
        self._weights = (counts[1:] + counts[:-1]) / (counts[1:] + counts[:-1]).sum()
        cutpoints = torch.special.ndtri(counts.cumsum(0)[:-1] / counts.sum())
        self.centre, self.residual_scale = -float(self._weights @ cutpoints + self.offset.mean()), 1.0

    def sample(self) -> dict[str, Tensor]:
        if len(self.categories) == 2:
            return {}
        rates = self.offset.new_ones(len(self.categories) - 2)
        return {"gaps": pyro.sample("gaps", dist.Exponential(rates).to_event(1))}

    def _cutpoints(self, sites: Sites) -> Tensor:
        """With a dimension for the rows."""
        positions = pad(sites["gaps"].cumsum(-1), (1, 0)) if "gaps" in sites else self.offset.new_zeros(1)
        return (positions - (positions * self._weights).sum(-1, keepdim=True))[..., None, :]

    def distribution(self, linear: Tensor, sites: Sites, trials: Tensor) -> dist.TorchDistribution:
        # Cutpoints from positive gaps are in order, and a check of each row's copy would be most of the work.
        return OrderedProbit(linear, self._cutpoints(sites), validate_args=False)

    def _coded(self, positions: Tensor) -> Tensor:
        if all(isinstance(each, int | float) for each in self.categories):
            return self.offset.new_tensor(self.categories)[positions]
        return positions.double()

    def draw(self, linear: Tensor, sites: Sites, trials: Tensor, rng: np.random.Generator) -> np.ndarray:
        latent = linear + torch.from_numpy(rng.standard_normal(linear.shape))
        return self._coded(torch.searchsorted(self._cutpoints(sites).squeeze(-2), latent)).numpy()

    def observed(self) -> Tensor:
        return self._coded(self.values)

    def mean(self, linear: Tensor, sites: Sites) -> Tensor:
        below = torch.special.ndtr(self._cutpoints(sites) - linear[..., None])
        return pad(pad(below, (1, 0)), (0, 1), value=1.0).diff()

    def report(self, intercept: Tensor, sites: Sites) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        cutpoints = self._cutpoints(sites).squeeze(-2) - intercept[..., None]
        names = (f"cutpoint[{category}]" for category in self.categories[:-1])
        return dict(zip(names, cutpoints.unbind(-1), strict=True)), {}

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        codes = self.values.numpy()
        return codes - 1, np.where(codes < len(self.categories) - 1, codes, -1)


FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Gaussian, Bernoulli, Binomial, Poisson, NegativeBinomial, Ordinal)
}
_ALIASES = {"normal": "gaussian", "negativebinomial": "negative_binomial", "negbinomial": "negative_binomial"}


def find_family(name: Any) -> type[Family]:
    """By our name, or by that of brms or bambi."""
    key = str(name).casefold().replace(" ", "_").replace("-", "_")
    if (family := FAMILIES.get(_ALIASES.get(key, key))) is None:
        raise ValueError(
            f"family must be one of {quoted(FAMILIES)}, but is {name!r}.{suggestion(name, FAMILIES)}"
        )
    return family
