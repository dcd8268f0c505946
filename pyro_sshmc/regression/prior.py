"""From a statement about R² to the shapes of its Beta prior."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from scipy import optimize, special, stats

from pyro_sshmc.regression.decomposition import Statistics

REJECTED, LEAST_GAP = 0.005, 0.05
"""A prior overrules the data if they reject the posterior's R² at this level, and their own is this far off."""


@dataclass(frozen=True)
class R2:
    """A prior R² ~ Beta(K/2, η) for K predictors, stated by its location.

    Functions that take an `R2` take `None` for the uniform prior.

    Args:
        location: Between 0 and 1, or negative for `what="log"`.
        what: Whether `location` is the mode, the mean or the median of R², or the mean of log R².
    """

    location: float
    what: Literal["mode", "mean", "median", "log"] = "mode"

    def __post_init__(self) -> None:
        if self.what not in ("mode", "mean", "median", "log"):
            raise ValueError(f"what must be 'mode', 'mean', 'median' or 'log', but is {self.what!r}.")
        if not isinstance(self.location, Real):
            raise ValueError(f"location must be a number, but is {self.location!r}.")
        object.__setattr__(self, "location", float(self.location))
        if self.what == "log":
            if not -math.inf < self.location < 0:
                raise ValueError(
                    f"With what='log', location is the mean of log R² and must be negative and finite, "
                    f"but is {self.location}."
                )
        elif not 0 < self.location < 1:
            raise ValueError(
                f"location is the {self.what} of R² and must lie strictly between 0 and 1, "
                f"but is {self.location}."
            )

    def eta(self, num_predictors: int) -> float:
        """The shape η that puts Beta(K/2, η) at this location.

        Args:
            num_predictors: K, the columns of the design matrix without the intercept.
        """
        if not isinstance(num_predictors, Integral) or num_predictors < 1:
            raise ValueError(f"num_predictors must be a positive integer, but is {num_predictors!r}.")
        half, location = num_predictors / 2, self.location
        if self.what == "mean":
            return half * (1 - location) / location
        if self.what == "mode":
            if num_predictors < 3:
                raise ValueError(
                    f"The prior of R² has no mode with fewer than three predictors, and the model has "
                    f"{num_predictors}. Use what='mean', 'median' or 'log'."
                )
            return (half * (1 - location) + 2 * location - 1) / location

        def excess(log_eta: float) -> float:
            if self.what == "median":
                return special.betainc(half, math.exp(log_eta), location) - 0.5
            return location + special.digamma(half + math.exp(log_eta)) - special.digamma(half)

        if not excess(-25) < 0 < excess(50):
            raise ValueError(f"The location of {self} is too close to the end of its range to solve for η.")
        return math.exp(optimize.brentq(excess, -25, 50, xtol=1e-14))


def beta_shapes(prior: R2 | None, num_predictors: int) -> tuple[float, float]:
    """The two shapes of R²'s Beta prior."""
    if prior is None:
        return 1.0, 1.0
    if not isinstance(prior, R2):
        raise ValueError(
            f"prior must be an R2, such as R2(0.3, what='mean'), or None for the uniform prior, "
            f"but is {prior!r}. An R2D2 goes to r2_glm or R2D2Coefficients."
        )
    return num_predictors / 2, prior.eta(num_predictors)


def overruling(prior: R2, data: Statistics, r2: float) -> list[str]:
    """A note if the posterior's R² is one that the data alone reject, by the noncentral F test."""
    count, freedom = len(data.correlations), data.num_rows - 1
    spare = freedom - count
    adjusted = max(0.0, 1 - data.unexplained * freedom / spare)
    if abs(r2 - adjusted) < LEAST_GAP:
        return []
    statistic = (1 / data.unexplained - 1) * spare / count
    below = special.ncfdtr(count, spare, freedom * r2 / max(1 - r2, 1e-9), statistic)
    if REJECTED < below < 1 - REJECTED:
        return []
    width = stats.beta.std(*beta_shapes(prior, count))
    return [
        f"The prior overrules the data: the posterior's R² is {r2:.2f}, where the data alone give {adjusted:.2f} "
        f"(adjusted R²). With {count} predictors, {prior} holds R² to ±{width:.3f}. "
        "Leave the prior out for a uniform one, or choose its width with r2_glm and R2D2(mean, precision)."
    ]
