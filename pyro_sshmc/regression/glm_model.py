"""The Pyro model of `r2_glm`: centred, on standardised predictors."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_sshmc.distributions.r2d2 import R2D2Variances
from pyro_sshmc.regression.families import Family, Sites
from pyro_sshmc.regression.groups import GroupRows, GroupTerm
from pyro_sshmc.regression.r2d2 import R2D2, Scaling
from pyro_sshmc.regression.rows import Reader, Rows

LKJ_CONCENTRATION = 2.0
"""Of the correlations within a group term. Unlike 1, it keeps a term with few levels away from ±1."""
INTERCEPT_SCALE = 5.0


class Effects:
    """One group term in the model, with a column of mean square 1 for each of its effects.

    Slopes are centred where that leaves the model the same, which is beside a correlated intercept.
    """

    def __init__(self, term: GroupTerm, rows: GroupRows) -> None:
        self.term, self.size = term, len(term.effects)
        self.name = f"{'+'.join(term.effects)}|{term.name}"
        self.has_intercept, self.correlated = term.slopes.has_intercept, term.correlated and self.size > 1
        names = term.names[self.has_intercept :]
        self._scaling = Scaling.of(rows.slopes, names, term.slopes.precision, self.has_intercept)
        if not self.correlated:
            self._scaling = Scaling.of(rows.slopes, names, term.slopes.precision, centred=False)

    def columns(self, rows: GroupRows) -> list[Tensor | None]:
        """`None` stands for the intercept's."""
        slopes = self._scaling(rows.slopes).T.contiguous()
        return [*([None] if self.has_intercept else []), *slopes]

    def sample(self, scales: Tensor) -> dict[str, Tensor]:
        """The effects, of the shape (levels, effects), and the Cholesky factor of their correlations."""
        shape = *scales.shape[:-1], len(self.term.levels)
        if not self.correlated:
            prior = dist.Normal(0.0, scales[..., None, :]).expand((*shape, self.size)).to_event(2)
            return {self.name: pyro.sample(self.name, prior)}
        name = f"cor({self.name})"
        factor = pyro.sample(name, dist.LKJCholesky(self.size, scales.new_tensor(LKJ_CONCENTRATION)))
        root = (scales[..., None] * factor)[..., None, :, :]
        prior = dist.MultivariateNormal(scales.new_zeros(self.size), scale_tril=root)
        return {name: factor, self.name: pyro.sample(self.name, prior.expand(shape).to_event(1))}

    def root(self, scales: Tensor, sites: Sites) -> Tensor:
        """A square root of the covariance of one level's effects."""
        return scales[..., None] * sites[f"cor({self.name})"] if self.correlated else scales.diag_embed()

    def report(
        self, scales: Tensor, sites: Sites, unit: float
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """In the units of the data: the deviations and correlations, and each effect's values by level."""
        means, spreads = self._scaling
        back = (unit / spreads).diag()
        if self.has_intercept:
            back = torch.block_diag(back.new_tensor(unit), back)
            back[0, 1:] = -unit * means / spreads
        root = back @ self.root(scales, sites)
        deviations, effects, names = root.norm(dim=-1), self.term.effects, self.term.names
        spread = {f"sd({name})": deviations[..., k] for k, name in enumerate(names)}
        directions = root / deviations[..., None]
        for j, k in combinations(range(self.size if self.correlated else 0), 2):
            spread[f"cor({effects[j]},{names[k]})"] = (directions[..., j, :] * directions[..., k, :]).sum(-1)
        return spread, dict(zip(names, (sites[self.name] @ back.T).unbind(-1), strict=True))


class Design:
    """Rows, as the model's standardised columns."""

    def __init__(self, rows: Rows, scaling: Scaling, effects: Sequence[Effects]) -> None:
        self._predictors = scaling(rows.predictors)
        self._groups = [
            (each.name, own.level, each.columns(own)) for each, own in zip(effects, rows.groups, strict=False)
        ]

    def linear(self, sites: Sites) -> Tensor:
        """The linear predictor without the offset, in the model's units."""
        total = sites["intercept"][..., None]
        if "coefficients" in sites:
            coefficients = sites["coefficients"]
            fixed = (
                self._predictors @ coefficients
                if coefficients.ndim == 1
                else coefficients @ self._predictors.T
            )
            total = total + fixed
        for name, level, columns in self._groups:
            for position, column in enumerate(columns):
                effect = sites[name][..., position].index_select(-1, level)
                total = total + (effect if column is None else effect * column)
        return total.expand(*total.shape[:-1], len(self._predictors))


class Model:
    """A Pyro model without arguments. It holds its data on the CPU, where the sampler compiles.

    Attributes:
        terms: The names of what shares the explained variance, in the order of the site `variances`.
    """

    def __init__(
        self, reader: Reader, family: Family, prior: R2D2, intercept_prior: tuple[float, float] | None
    ) -> None:
        rows, self.family, self.prior = reader.rows, family, prior
        self.scaling = Scaling.of(rows.predictors.cpu().double(), reader.names, reader.precision[:-1])
        self.effects = [Effects(*pair) for pair in zip(reader.groups, rows.groups, strict=True)]
        self.design = Design(rows, self.scaling, self.effects)
        self.terms = [*reader.names, *(name for term in reader.groups for name in term.names)]
        self._outcome, self._offset = family.standardised()
        mean, scale = intercept_prior or (family.centre, INTERCEPT_SCALE * family.unit)
        # Numbers are held as tensors, so that other values of them need no new compilation.
        self._intercept = family.offset.new_tensor([mean - family.centre, scale]) / family.unit
        self._shapes = family.offset.new_tensor([*prior.shapes, prior.concentration])

    def __call__(self) -> None:
        sites = self.sample_parameters()
        linear = self.design.linear(sites) + self._offset
        likelihood = self.family.distribution(linear, sites, self.family.trials)
        pyro.sample("outcome", likelihood.to_event(1), obs=self._outcome)

    def sample_parameters(self) -> dict[str, Tensor]:
        """Every latent site, from its prior."""
        sites = self.family.sample()
        prior = R2D2Variances(len(self.terms), self.family.sigma(sites), *self._shapes)
        sites["variances"] = pyro.sample("variances", prior)
        sites["intercept"] = pyro.sample("intercept", dist.Normal(*self._intercept))
        fixed, *varying = self.scales(sites)
        if fixed.shape[-1]:
            sites["coefficients"] = pyro.sample("coefficients", dist.Normal(0.0, fixed).to_event(1))
        for effects, scales in zip(self.effects, varying, strict=True):
            sites |= effects.sample(scales)
        return sites

    def scales(self, sites: Sites) -> Sequence[Tensor]:
        """The prior scales of the coefficients, and then of each group term."""
        sizes = [len(self.scaling.means), *(each.size for each in self.effects)]
        return sites["variances"].sqrt().split(sizes, -1)

    def with_new_levels(self, sites: Sites, rows: Rows, rng: np.random.Generator) -> dict[str, Tensor]:
        """The sites, with effects for the rows' new levels from their population."""
        extended = dict(sites)
        for effects, scales, own in zip(self.effects, self.scales(sites)[1:], rows.groups, strict=False):
            if own.new:
                noise = torch.from_numpy(rng.standard_normal((len(scales), len(own.new), effects.size)))
                new = noise @ effects.root(scales, sites).mT
                extended[effects.name] = torch.cat([sites[effects.name], new], 1)
        return extended

    def coefficients(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The intercept and the coefficients, in the units of the data."""
        family, (means, spreads) = self.family, self.scaling
        standard = sites.get("coefficients", sites["variances"][..., :0])
        values = family.unit * standard / spreads
        return family.centre + family.unit * sites["intercept"] - values @ means, values

    def report(self, sites: Sites) -> Iterator[tuple[str, Tensor]]:
        """Each quantity in the units of the data. A group effect has a last dimension for its levels."""
        family, (intercept, coefficients) = self.family, self.coefficients(sites)
        before, after = family.report(intercept, sites)
        total = sites["variances"].sum(-1)
        yield from before.items()
        yield from zip(self.terms, coefficients.unbind(-1), strict=False)
        yield "R2", total / (family.sigma(sites).square() + total)
        yield from after.items()
        groups = [
            effects.report(scales, sites, family.unit)
            for effects, scales in zip(self.effects, self.scales(sites)[1:], strict=True)
        ]
        for part in zip(*groups, strict=True):
            for quantities in part:
                yield from quantities.items()
