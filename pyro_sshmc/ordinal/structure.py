"""The statistics that a model implies in each group, and their derivatives.

Responses, factors and covariates v follow v = α + Av + e with cov(e) = S (McArdle and McDonald 1984). With
T = (I − A)⁻¹ their means are Tα and their covariance is T S Tᵀ. Conditioning on the covariates drops those
columns of T, which are the slopes. An ordinal response is then multiplied by its scale factor, which gives it
a variance of one. Every tensor of values has the groups in its first dimension.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_sshmc.ordinal.equalities import group_suffix
from pyro_sshmc.ordinal.layout import Blocks, Layout
from pyro_sshmc.ordinal.optimise import Problem
from pyro_sshmc.ordinal.specification import Specification


class Matrices(NamedTuple):
    """The solved model, with the variables in the order of ``Roles.variables``."""

    residual: Tensor  # S
    total: Tensor  # T
    covariance: Tensor  # given the covariates
    means: Tensor  # where the covariates are zero
    effects: Tensor  # variables × covariates
    scale: Tensor  # of each response; one for a numeric one
    thresholds: Tensor  # at the layout's locations; zero for a numeric response

    @property
    def marginal(self) -> Tensor:
        """The covariance of all variables, with the covariates varying as in the sample."""
        return self.total @ self.residual @ self.total.mT


class Structure:
    """A specification laid out as index tensors.

    Args:
        model: The terms.
        layout: The order of the statistics.
        spreads: The size of each observed variable's units: a numeric one's standard deviation.
    """

    def __init__(self, model: Specification, layout: Layout, spreads: dict[str, float]) -> None:
        self.model, self.layout, self.variables = model, layout, model.roles.variables
        terms, like = model.terms, layout.owner
        names = {}
        for thresholds in (False, True):
            for g, group in enumerate(model.groups):
                for term in (t for t in group if t.value is None and (t.op == "|") == thresholds):
                    names[term.label or (g, term.key)] = term.label or term.name + group_suffix(g)
        self.names = list(names.values())
        slots = {identity: k for k, identity in enumerate(names)}
        self.slot = like.new_tensor(
            [[slots.get(t.label or (g, t.key), -1) for t in group] for g, group in enumerate(model.groups)]
        )
        self.free = self.slot >= 0
        self.fixed = like.new_tensor([[t.value or 0.0 for t in g] for g in model.groups], dtype=torch.float64)
        self.is_path, self.is_covariance, self.is_mean, self.is_scale, self.is_threshold = (
            like.new_tensor([term.key[0] == kind for term in terms], dtype=torch.bool)
            for kind in ("path", "covariance", "~1", "~*~", "|")
        )
        position = {name: k for k, name in enumerate(self.variables)}
        # A term of one variable has it as both its row and its column.
        ends = [term.key[1:] if term.op in ("=~", "~", "~~") else (term.lhs,) * 2 for term in terms]
        self.row, self.column = like.new_tensor([[position[name] for name in pair] for pair in ends]).T
        self.is_variance = self.is_covariance & (self.row == self.column)
        places = {key: k for k, key in enumerate(layout.keys) if key[1] == "|"}
        self._place = like.new_tensor([places.get((t.lhs, t.op, t.rhs), 0) for t in terms])
        self._modelled = len(self.variables) - len(layout.covariates)
        sources = self._find_sources()
        self._sources, self._lengths = torch.cat(sources), [len(part) for part in sources]
        self._identity = self.fixed.new_ones(len(self.variables)).diag()
        self._is_numeric = (~layout.is_ordinal).double()
        self._free_thresholds = (self.free & self.is_threshold).nonzero(as_tuple=True)
        self._other_free_terms = (self.free.any(0) & ~self.is_threshold).nonzero()[:, 0]
        # A higher mean lowers an ordinal response's locations, and raises a numeric one's.
        self._signs = 1 - 2 * layout.is_ordinal[layout.owner].double()
        self.spreads = dict(spreads)
        for factor in model.roles.measured:
            markers = [t.rhs for t in terms if t.op == "=~" and t.lhs == factor and t.value]
            self.spreads[factor] = self.spreads[markers[0]] if markers else 1.0

    @property
    def units(self) -> Tensor:
        """The size of each variable's units. A factor has those of the indicator that sets its scale."""
        return self.fixed.new_tensor([self.spreads[name] for name in self.variables])

    @property
    def term_units(self) -> Tensor:
        """The size that those give each term."""
        row, column = self.units[self.row], self.units[self.column]
        return (row * column).where(self.is_covariance, (row / column).where(self.is_path, row))

    @property
    def problem(self) -> Problem:
        """The model as the optimiser sees it. Its functions also take a row for each of several searches."""
        units = self.parameters(self.term_units.expand_as(self.fixed))
        return Problem(self.implied, self.slopes, self.names, units=units)

    def values(self, parameters: Tensor) -> Tensor:
        """The value of each term, with zero for a derived one. Several sets of parameters give more groups."""
        return pad(parameters, (0, 1))[..., self.slot].where(self.free, self.fixed).flatten(0, -2)

    def parameters(self, values: Tensor) -> Tensor:
        """The parameters nearest to a value for each term: the mean of those that share a label."""
        means = values.new_zeros(len(self.names))
        return means.scatter_reduce_(0, self.slot[self.free], values[self.free], "mean", include_self=False)

    def matrices(self, values: Tensor) -> Matrices:
        """Fill in and solve the model."""
        ordinal, size, modelled = self.layout.ordinal, len(self.variables), self._modelled
        filled = pad(values, (0, 1)).index_select(1, self._sources).split(self._lengths, 1)
        paths, residual = (part.unflatten(1, (size, size)) for part in filled[:2])
        intercepts, scale, thresholds = filled[2], filled[3] + self._is_numeric, filled[4]
        total = torch.linalg.inv_ex(self._identity - paths).inverse
        own = total[..., :modelled]
        if self.model.delta:
            rows = own.index_select(1, ordinal)
            explained = (rows @ residual[:, :modelled, :modelled] * rows).sum(2)
            shortfall = scale.index_select(1, ordinal) ** -2 - explained
            added = self._residuals_adding(total, shortfall[..., None])[..., 0]
            residual = residual + torch.zeros_like(intercepts).index_copy(1, ordinal, added).diag_embed()
        covariance = own @ residual[:, :modelled, :modelled] @ own.mT
        if not self.model.delta:
            scale = scale.index_copy(1, ordinal, covariance[:, ordinal, ordinal].rsqrt())
        means = (own @ intercepts[:, :modelled, None])[..., 0]
        return Matrices(residual, total, covariance, means, total[..., modelled:], scale, thresholds)

    def _find_sources(self) -> list[Tensor]:
        """The term in each cell of A, S, α, the scale factors and the thresholds; one past the last if none."""
        size, term = len(self.variables), torch.arange(len(self.row), device=self.row.device)

        def cells(chosen: Tensor, length: int, *places: Tensor) -> Tensor:
            sources = term.new_full((length,), len(term))
            for place in places:
                sources[place[chosen]] = term[chosen]
            return sources

        return [
            cells(self.is_path, size * size, self.row * size + self.column),
            cells(
                self.is_covariance, size * size, self.row * size + self.column, self.column * size + self.row
            ),
            cells(self.is_mean, size, self.row),
            cells(self.is_scale, len(self.layout.responses), self.row),
            cells(self.is_threshold, len(self.layout.owner), self._place),
        ]

    def statistics(self, solved: Matrices) -> Tensor:
        """Each group's implied statistics."""
        layout, scale, count = self.layout, solved.scale, len(self.layout.responses)
        locations = (solved.thresholds + self._signs * solved.means[:, layout.owner]) * scale[:, layout.owner]
        covariance = solved.covariance[:, :count, :count] * scale[:, None] * scale[..., None]
        return layout.join(locations, solved.effects[:, :count] * scale[..., None], covariance)

    def implied(self, parameters: Tensor) -> Tensor:
        """The implied statistics of one group after another."""
        return self.statistics(self.matrices(self.values(parameters))).reshape(*parameters.shape[:-1], -1)

    def slopes(self, parameters: Tensor) -> Tensor:
        """The derivatives of the implied statistics, with a row for each parameter."""
        solved = self.matrices(self.values(parameters))
        groups, sets = len(self.free), len(solved.scale) // len(self.free)
        slopes = parameters.new_zeros(len(self.names), groups, len(self.layout), sets)
        group, term = self._free_thresholds
        scale = solved.scale.T.unflatten(1, (sets, groups))[self.row[term], :, group]
        slopes.index_put_((self.slot[group, term], group, self._place[term]), scale, accumulate=True)
        slopes = slopes.movedim(-1, 0).contiguous()
        chosen = self._other_free_terms
        for g, tangents in enumerate(self.tangents(solved, chosen).unflatten(0, (sets, groups)).unbind(1)):
            free = self.free[g, chosen]
            slopes[:, :, g].index_add_(1, self.slot[g, chosen[free]], tangents[:, free])
        return slopes.reshape(*parameters.shape, groups * len(self.layout))

    def tangents(self, solved: Matrices, chosen: Tensor) -> Tensor:
        """Groups × terms × statistics: the derivatives in some terms, free or not."""
        layout, count, total, scale = self.layout, len(self.layout.responses), solved.total, solved.scale
        a, b, ordinal, owner = layout.first, layout.second, layout.ordinal, layout.owner
        row, column, path = self.row[chosen], self.column[chosen], self.is_path[chosen].double()
        # Each term changes the responses' covariance by uvᵀ + vuᵀ, and their means and slopes along u.
        u = total[:, :count, row]
        v = solved.covariance[:, :count, column] * path
        v += total[:, :count, column] * (self.is_covariance[chosen].double() / (1 + (row == column)))
        pairs, variances = u[:, a] * v[:, b] + u[:, b] * v[:, a], 2 * u * v
        means = u * (solved.means[:, None, column] * path + self.is_mean[chosen])
        effects = u[:, None] * (solved.effects[:, column].mT * path)[:, :, None]
        # The stretch is the change in the logarithm of each scale factor.
        if self.model.delta:
            own = torch.arange(count, device=row.device)[:, None] == row
            stretch = (own & self.is_scale[chosen]) / scale[..., None]
            added = self._residuals_adding(
                total, (-2 * stretch / scale[..., None] ** 2 - variances)[:, ordinal]
            )
            reach = total[:, :count, ordinal]
            pairs += (reach[:, a] * reach[:, b]) @ added
            variances += reach**2 @ added
        else:
            stretch = -variances * (scale**2 * layout.is_ordinal)[..., None] / 2
        locations = self._signs[:, None] * means[:, owner]
        locations += (
            torch.arange(len(owner), device=row.device)[:, None] == self._place[chosen]
        ) & self.is_threshold[chosen]
        scale, now = (
            scale[..., None],
            Blocks(*(part[..., None] for part in layout.split(self.statistics(solved)))),
        )
        blocks = Blocks(
            locations * scale[:, owner] + now.locations * stretch[:, owner],
            (effects * scale[:, None]).flatten(1, 2)
            + now.slopes * stretch.repeat(1, len(layout.covariates), 1),
            variances[:, layout.numeric],
            pairs * (scale[:, a] * scale[:, b]) + now.pairs * (stretch[:, a] + stretch[:, b]),
        )
        return Blocks(*(block.mT for block in blocks)).join()

    def _residuals_adding(self, total: Tensor, variances: Tensor) -> Tensor:
        """The ordinal responses' residual variances that add the given amounts to their total variances."""
        ordinal = self.layout.ordinal
        return torch.linalg.solve_ex(
            total.index_select(1, ordinal).index_select(2, ordinal) ** 2, variances
        ).result

    def orient(self, parameters: Tensor) -> Tensor:
        """Make a factor's first loading positive wherever the constraints leave its sign open."""
        keys, groups = [term.key for term in self.model.terms], range(len(self.free))
        for factor, indicators in self.model.roles.measured.items():
            first, position = keys.index(("path", indicators[0], factor)), self.variables.index(factor)
            odd = (self.row == position) != ((self.column == position) & ~self.is_mean)
            for together in [list(groups), *([g] for g in groups[1:])]:
                mirrored = self.values(parameters)
                if mirrored[together[0], first] < 0:
                    mirrored[together] *= 1 - 2 * odd.double()
                    candidate = self.parameters(mirrored)
                    if torch.allclose(self.values(candidate), mirrored, rtol=1e-12, atol=0):
                        parameters = candidate
        return parameters
