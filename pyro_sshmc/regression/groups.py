"""lme4's group terms, such as (1 + x | g): how they are read, and each row's level."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pyro_sshmc.messages import listing, quoted, warn
from pyro_sshmc.regression.matrices import TermMatrix, plain, unwrapped
from pyro_sshmc.regression.syntax import typed
from pyro_sshmc.regression.terms import Expansion, Term, label
from pyro_sshmc.regression.variables import Variable, Variables
from pyro_sshmc.tables import columns


class GroupRows(NamedTuple):
    """One group term on some rows. ``level`` counts through the fitted levels, and on through ``new``."""

    slopes: Tensor
    level: Tensor
    new: list[tuple[str, ...]]


def read_grouping(node: ast.BinOp, formula: str, source: Variables) -> Iterator[tuple[Expansion, Term, bool]]:
    """For each grouping of a term, as a/b has two: what varies, the factors, and whether it is correlated."""
    text = " ".join(formula[node.col_offset : node.end_col_offset].split())

    def refuse(reason: str) -> NoReturn:
        raise ValueError(f"Cannot read the group term {text!r}: {reason}")

    def no_dot() -> list[Variable]:
        raise ValueError("'.' has no meaning there. Name the columns.")

    if not formula[: node.col_offset].rstrip().endswith("("):
        refuse("it needs brackets of its own, as in y ~ x + (1 | g).")
    if isinstance(node.left, ast.BinOp) and isinstance(node.left.op, ast.BitOr):
        refuse("it has two bars. Write (1 + x | g), or (1 + x || g) for uncorrelated effects.")
    try:
        slopes, grouping = (Expansion(side, formula, source.read, no_dot) for side in (node.left, node.right))
    except ValueError as error:
        refuse(str(error))
    if not grouping.terms or any(not variable.uses for term in grouping.terms for variable in term):
        refuse("after the bar must come the column of the groups, as in (1 | g), (1 | a:b) or (1 | a/b).")
    if not (slopes.terms or slopes.has_intercept):
        refuse("nothing varies in it. Write (1 | g) for intercepts, or (0 + x | g) for slopes alone.")
    if isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare):
        refuse(f"it looks like a logical or. For that, write I({typed(node, formula)}).")
    correlated = "||" not in formula[node.left.end_col_offset : node.right.col_offset]
    for factors in grouping.terms:
        yield slopes, factors, correlated


class GroupTerm:
    """Effects that vary between the levels of one factor, or the combinations of several.

    Tables must hold complete rows, under a default index.

    Attributes:
        name: Of the grouping, such as ``a:b``.
        effects: What varies: ``1`` for the intercept, and the slopes' names.
        levels: The labels of the fitted levels.
    """

    effects: list[str]
    levels: list[str]

    def __init__(
        self, slopes: TermMatrix, factors: Term, correlated: bool, context: Mapping[str, Any]
    ) -> None:
        self.slopes, self.factors, self.correlated, self._context = slopes, factors, correlated, context
        self.name = label(factors)
        self._positions: dict[tuple[str, ...], int] = {}

    @property
    def names(self) -> list[str]:
        """Of each effect with its grouping, such as ``x|g``."""
        return [f"{effect}|{self.name}" for effect in self.effects]

    def fit(self, table: pd.DataFrame) -> GroupRows:
        """Learn the levels from the rows to be fitted."""
        found, codes = self._combinations(table)
        self._positions = {level: position for position, level in enumerate(found)}
        self.levels = [":".join(level) for level in found]
        if len(found) < 2:
            raise ValueError(
                f"The grouping {self.name!r} has the one level {quoted(self.levels)}, so nothing can vary "
                "between its levels. Remove the group term."
            )
        for variable, own in zip(self.factors, zip(*found, strict=True), strict=True):
            if not all(map(str.isdigit, own)):
                warn(*columns.doubtful_levels(dict.fromkeys(own), variable.label))
        slopes = self.slopes.fit(table)
        self.effects = ["1"] * self.slopes.has_intercept + self.slopes.names
        return GroupRows(torch.from_numpy(slopes), torch.from_numpy(codes), [])

    def transform(self, table: pd.DataFrame) -> GroupRows:
        """New rows, whose levels may be new too."""
        found, codes = self._combinations(table) if len(table) else ([], np.zeros(0, np.int64))
        new = [level for level in found if level not in self._positions]
        positions = self._positions | {level: len(self.levels) + count for count, level in enumerate(new)}
        level = np.array([positions[level] for level in found], dtype=np.int64)[codes]
        return GroupRows(torch.from_numpy(self.slopes.transform(table)), torch.from_numpy(level), new)

    def _combinations(self, table: pd.DataFrame) -> tuple[list[tuple[str, ...]], np.ndarray]:
        """The levels that occur, in order and as text, and each row's position among them."""
        labels, codes = zip(*(self._labels(variable, table) for variable in self.factors), strict=True)
        found, positions = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
        levels = [tuple(own[code] for own, code in zip(labels, row, strict=True)) for row in found.tolist()]
        return levels, positions.reshape(-1).astype(np.int64)

    def _labels(self, variable: Variable, table: pd.DataFrame) -> tuple[list[str], np.ndarray]:
        """As text, so that the level 7 is the same in a column of integers, of floats and of text."""
        if variable.is_column:
            values = plain(table, variable.label, "label")
        else:
            values = unwrapped(_forgetful(variable).evaluate(partial(plain, table), self._context))
        if np.shape(values) != (len(table),) or pd.isna(values).any():
            raise ValueError(f"The grouping {variable.label!r} must give one label for each row.")
        factor = pd.Categorical(values).remove_unused_categories()
        levels = factor.categories.tolist()
        fractions = [level for level in levels if isinstance(level, float) and not level.is_integer()]
        if fractions and not isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            examples = listing((f"{each:g}" for each in fractions), 3)
            raise ValueError(
                f"The grouping {variable.label!r} holds fractions, such as {examples}. What varies goes before "
                f"the bar, and the groups after it. If these are labels, write factor({variable.label})."
            )
        text = [str(int(each) if isinstance(each, float) and each.is_integer() else each) for each in levels]
        merged, distinct = pd.factorize(np.array(text, dtype=object))
        return distinct.tolist(), merged[factor.codes]


def _forgetful(variable: Variable) -> Variable:
    """A bare factor(g) or interaction(g, h) without the levels that it learned, so that it takes new ones."""
    match variable.tree.body:
        case ast.Call(ast.Name("factor" | "as.factor" | "C"), [_], [_]) | ast.Call(ast.Name("interaction")):
            return replace(variable, states=[*variable.states[:-1], {}])
    return variable
