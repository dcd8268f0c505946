"""Each term of a log density as a Gaussian factor of its linear predictors.

A term's *predictors* η are the last linear nodes before it. Its gradient by them is taken as ω·(pull − weights·η),
where ω is a monomial for each row. For a quadratic term that is exact. For another, the weights are a diagonal that
is fitted to draws.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from pyro_sshmc.geometry.quadratic.forms import SPAN, Evaluator, Form, Monomials
from pyro_sshmc.geometry.quadratic.jacobians import agree, find_matrix, flat, is_affine, scatter_of, shaped
from pyro_sshmc.geometry.quadratic.linearity import PRODUCTS, REFUSALS
from pyro_sshmc.geometry.quadratic.tape import Tape

SECANT, LEAST_SECANT = 0.5, 1e-3
"""Weights are differences of gradients, over this share of a predictor's deviation, so that a kink counts too."""
SHIFTS = (-1e4, -100, -10, -3, -1, 0, 1, 3, 10, 100, 1e4)


def _over_draws(
    function: Callable[[dict[Any, Tensor]], list[Tensor]], draws: dict[Any, Tensor]
) -> list[Tensor]:
    with suppress(RuntimeError):
        return list(torch.func.vmap(function)(draws))
    rows = (function(dict(zip(draws, row, strict=True))) for row in zip(*draws.values(), strict=True))
    return [torch.stack(each) for each in zip(*rows, strict=True)]


class Term:
    """The calls between a term's predictors and its value."""

    def __init__(self, tape: Tape, node: int, linear: Collection[int], sites: set[str]) -> None:
        self.tape, self.node = tape, node
        fixed = {each for each, sources in enumerate(tape.sources) if not sources & sites}
        tail = tape.between({*linear, *fixed}, [node])
        inputs = sorted({node, *(each for step in tail for each in tape.calls[step].inputs)} - set(tail))
        self.predictors = [each for each in inputs if each in linear]
        self.others = [each for each in inputs if each in fixed]
        products = (tape.calls[step] for step in tail if tape.calls[step].name in PRODUCTS)
        self.multipliers = sorted({each for call in products for each in call.inputs if each in fixed})

    def value(self, inputs: Mapping[int, Tensor]) -> list[Tensor]:
        return [self.tape.run(inputs, [self.node])[self.node]]

    @torch.enable_grad()
    def gradient(self, values: Mapping[int, Tensor], vector: np.ndarray) -> np.ndarray:
        """By all predictors end to end, at a vector of them."""
        point = torch.from_numpy(vector).to(values[self.predictors[0]]).requires_grad_()
        parts = point.split([values[node].numel() for node in self.predictors])
        inputs = {node: values[node] for node in self.others}
        inputs |= {
            node: x.reshape(values[node].shape) for node, x in zip(self.predictors, parts, strict=True)
        }
        (total,) = self.value(inputs)
        return flat(torch.autograd.grad(total, point)[0]) if total.requires_grad else 0 * vector


@dataclass(eq=False)
class Piece:
    """Rows of one term's predictors. ``weights`` and ``pull`` are ``None`` where they must be fitted."""

    name: str
    form: Form
    monomials: np.ndarray
    """ω, for each row."""
    weights: sparse.csr_array | None = None
    pull: np.ndarray | None = None
    fit: Callable[[dict[str, Tensor]], tuple[sparse.csr_array, np.ndarray]] | None = None
    concave: bool = True
    """If not, the term may give its sites several modes."""

    def gaussian(self, draws: dict[str, Tensor]) -> tuple[sparse.csr_array, np.ndarray]:
        """The weights and the pull, for unconstrained draws of all sites."""
        if self.fit:
            return self.fit(draws)
        assert self.weights is not None and self.pull is not None
        return self.weights, self.pull


class _Secant:
    """Fits the rows of one predictor, so that the factor's gradient has the right mean and mean slope.

    The factor is of the predictor less ``offset``.
    """

    def __init__(
        self, term: Term, predictor: int, by_row: np.ndarray, offset: Form, monomials: Monomials, like: Tensor
    ) -> None:
        self._term, self._predictor = term, predictor
        distinct, places = np.unique(np.concatenate([by_row, offset.keys // SPAN]), return_inverse=True)
        self._rows, self._offset = places[: len(by_row)], (offset.matrix, places[len(by_row) :])
        self._multipliers = Evaluator(monomials, distinct, like)

    def __call__(self, draws: dict[str, Tensor]) -> tuple[sparse.csr_array, np.ndarray]:
        term, tape, nodes = self._term, self._term.tape, [*self._term.predictors, *self._term.others]

        def inputs_at(draw: dict[str, Tensor]) -> list[Tensor]:
            values = tape.run(tape.at(draw), nodes)
            return [self._multipliers(draw), *(values[node] for node in nodes)]

        multipliers, *found = _over_draws(inputs_at, draws)
        inputs = dict(zip(nodes, found, strict=True))
        centre, count = inputs[self._predictor], len(multipliers)
        points = flat(centre).reshape(count, -1)
        # The signs keep rows that interact, such as a softmax's, from biasing each other.
        signs = np.sign(scatter_of(points.size) - 1.5).reshape(points.shape)
        step = signs * np.maximum(
            SECANT * points.std(0), LEAST_SECANT * (np.abs(points).mean(0) + LEAST_SECANT)
        )
        gradients = []
        for sign in (-1, 1):
            with torch.enable_grad():
                moved = shaped(points + sign * step, centre).requires_grad_()
                (total,) = _over_draws(term.value, inputs | {self._predictor: moved})
                gradient = flat(torch.autograd.grad(total.sum(), moved)[0]).reshape(points.shape)
            gradients.append(gradient / flat(multipliers).reshape(count, -1)[:, self._rows])
        weights = np.nan_to_num(((gradients[0] - gradients[1]) / (2 * step)).mean(0), posinf=0).clip(0)
        offset = self._offset[0] @ flat(multipliers).reshape(count, -1).mean(0)[self._offset[1]]
        pull = (gradients[0] + gradients[1]).mean(0) / 2 + weights * (points.mean(0) - offset)
        return sparse.diags_array(weights, format="csr"), np.nan_to_num(pull, posinf=0, neginf=0)


def _row_monomials(
    term: Term, values: Mapping[int, Tensor], point: np.ndarray, monomials: Monomials
) -> np.ndarray:
    """Scale each tensor that multiplies something in the term, and see which rows of the gradient follow."""
    by_row, before = np.zeros(len(point), np.int64), term.gradient(values, point)
    for node in term.multipliers:
        if not values[node].is_floating_point():
            continue
        distinct, numbers = np.unique(monomials.of(node)[1], return_inverse=True)

        def response(exponents: np.ndarray, node: int = node) -> np.ndarray:
            scaled = {**values, node: values[node] * shaped(np.exp(exponents), values[node])}
            return np.where(before == 0, 0, np.log(term.gradient(scaled, point) / before))

        powers, read = response(np.ones(len(numbers))), np.zeros(len(point))
        if len(distinct) > 1:
            read = np.nan_to_num(
                response(numbers / len(distinct)) * len(distinct) / powers, posinf=0, neginf=0
            )
        follows = (np.abs(powers - powers.round()) < 1e-7) & (np.abs(read - read.round()) < 1e-4)
        follows &= (read.round() >= 0) & (read.round() < len(distinct))
        for power in {-2, -1, 1, 2}.intersection(np.unique(powers[follows].round()).tolist()):
            rows = follows & (powers.round() == power)
            found = monomials.power(distinct[read[rows].round().astype(int)], int(power))
            by_row[rows] = monomials.product(by_row[rows], found)
    return by_row


def _only_falls(gradient: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> bool:
    """Whether no row's gradient rises as all rows grow, from far below a point to far above it."""
    try:
        slopes = np.array([gradient(point + shift) for shift in SHIFTS])
    except REFUSALS:
        return False
    return not (np.diff(slopes, axis=0) > 1e-6 * (1 + np.abs(slopes[1:]))).any()


def _reshaping_offsets(
    term: Term, form: Form, points: Sequence[Mapping[int, Tensor]], point: np.ndarray, monomials: Monomials
) -> np.ndarray:
    """The form's offsets that move with a site which also changes the term's shape.

    A negative binomial's logits hold −log(shape), and the data's mode moves with that. So the predictor must not.
    """
    tape, like, before = term.tape, points[0][term.node].new_empty(0), term.gradient(points[0], point)
    moving = np.isin(form.keys, form.offset.keys) & (form.keys >= SPAN)
    shaping: set[str] = set()
    for node in term.others if moving.any() else ():
        if not agree(before, term.gradient({**points[0], node: points[1][node]}, point)):
            shaping |= tape.sources[node]
    return moving & bool(shaping and shaping & Evaluator(monomials, form.keys[moving] // SPAN, like).sites)


def read_term(
    name: str,
    term: Term,
    forms: Mapping[int, Form],
    points: Sequence[Mapping[int, Tensor]],
    monomials: Monomials,
) -> list[Piece]:
    """One piece for a quadratic term, and otherwise one for each predictor."""
    values = points[0]
    centre = np.concatenate([flat(values[node]) for node in term.predictors])
    point = centre * (1 + 0.01 * scatter_of(len(centre))) + 0.01 * scatter_of(len(centre) + 1)[1:]
    by_row = _row_monomials(term, values, point, monomials)

    scales = [monomials.values(by_row, at) for at in range(len(points))]

    def gradient(vector: np.ndarray, at: int = 0) -> np.ndarray:
        return term.gradient(points[at], vector) / scales[at]

    here, elsewhere = gradient(point), gradient(point, 1)
    with suppress(*REFUSALS):
        exact = agree(here, elsewhere, 1e3 * np.abs(here)) and is_affine(gradient, len(point))
        if exact and (hessian := find_matrix(gradient, point.shape)) is not None:
            form = Form.above(*(forms[node] for node in term.predictors))
            return [Piece(name, form, by_row, -hessian, gradient(0 * point))]
    pieces, first, nearby = [], 0, gradient(centre)
    for node in term.predictors:
        rows = slice(first, first := first + values[node].numel())
        piece = Piece(name, forms[node], by_row[rows])
        # A predictor that is only added up has a pull and no weight. One under abs() only looks so from nearby.
        with suppress(*REFUSALS):
            if agree(here[rows], nearby[rows]) and agree(
                here[rows], gradient(-7 * point - 10 * np.sign(point))[rows]
            ):
                piece.weights, piece.pull = sparse.csr_array((len(piece.monomials),) * 2), here[rows]
        if piece.weights is None:
            form, like = piece.form, values[node].new_empty(0)
            held = _reshaping_offsets(term, form, points, point, monomials)
            piece.form = form.only(~held)
            # A multiplier that leaves a part of the change unexplained may cancel against that part.
            if held.any() or not agree(here[rows], elsewhere[rows]):
                piece.monomials = 0 * piece.monomials
            piece.fit = _Secant(term, node, piece.monomials, form.only(held), monomials, like)
            piece.concave = len(term.predictors) == 1 and _only_falls(gradient, point)
        pieces.append(piece)
    return pieces
