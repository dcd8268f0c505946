"""R's functions and operators, for the expressions in a formula.

A function with a ``_state`` remembers what it learned from the fitted rows, so that new rows are treated alike.
"""

import builtins
import operator
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform
from scipy import special
from scipy.interpolate import BSpline

from pyro_sshmc.messages import quoted
from pyro_sshmc.regression.syntax import COLON
from pyro_sshmc.tables import cells, columns

POLYNOMIAL = "polynomial"
"""The key in a Series' ``attrs`` that asks for the contrasts of R's ordered factors."""
CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "pi": np.pi, "Inf": np.inf, "NA": np.nan}
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "In": lambda values, among: pd.Series(values).isin(among if np.ndim(among) else [among]),
}


def is_boolean(values: Any) -> bool:
    """Whether these are NumPy's Booleans, whose sum is a logical or."""
    return getattr(getattr(values, "dtype", None), "kind", "") == "b"


def numbers(values: Any) -> Any:
    """Booleans as 0 and 1, and anything else as it is."""
    return values.astype(np.int64) if is_boolean(values) else values


def truths(values: Any) -> Any:
    """Booleans, or 0 and 1, as Booleans."""
    if not is_boolean(values) and not np.isin(values, (0, 1)).all():
        raise ValueError("&, | and ! need true or false values. Write a comparison, such as x != 0")
    return values == 1


def negation(values: Any) -> Any:
    """R's ``!``."""
    return np.logical_not(truths(values))


def compare(kind: str, left: Any, right: Any) -> Any:
    """A comparison in which 4 equals "4", as it does in R."""
    return COMPARISONS[kind](_like(right, left), _like(left, right))


def _like(column: Any, constants: Any) -> Any:
    """Constants as numbers or as text, whichever a column holds."""
    if not isinstance(column, pd.Series) or isinstance(constants, pd.Series) or column.empty:
        return constants
    if isinstance(constants, list | tuple | set) or (np.ndim(constants) and len(constants) != len(column)):
        return [_like(column, constant) for constant in constants]
    if np.ndim(constants) or isinstance(constants, str) == isinstance(column.iloc[0], str):
        return constants
    if (number := cells.number(constants)) is None:
        return constants
    return number if isinstance(constants, str) else str(constants if isinstance(constants, bool) else number)


def _combine(*parts: Any) -> np.ndarray:
    return np.concatenate([np.atleast_1d(part) for part in parts])


def _span(start: Any, stop: Any) -> np.ndarray:
    if np.ndim(start) or np.ndim(stop):
        raise ValueError("inside a function, a:b is a range of numbers. Write a * b for a product")
    return _sequence(start, stop)


def _sequence(*given: float, length_out: int | None = None, **named: float) -> np.ndarray:
    values = dict(zip(("from", "to", "by"), given, strict=False)) | named
    start, stop = values["from"], values["to"]
    if count := length_out or values.get("length"):
        return np.linspace(start, stop, int(count))
    step = values.get("by", 1 if stop >= start else -1)
    return start + step * np.arange(int((stop - start) / step + 1e-10) + 1)


def _log(values: Any, base: float | None = None) -> Any:
    return np.log(numbers(values)) if base is None else np.log(numbers(values)) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    if any(isinstance(getattr(part, "dtype", None), pd.CategoricalDtype) for part in (yes, no)):
        raise ValueError("R would take a factor's codes here. Write as.character(g) or as.numeric(g)")
    return pd.Series(np.where(np.asarray(test) != 0, yes, no))


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*arguments: Any, **options: Any) -> Any:
        # A further argument, such as the mean in pnorm(x, m), would be overwritten as NumPy's output.
        if len(arguments) > getattr(function, "nin", len(arguments)):
            raise TypeError("it has too many arguments")
        return function(*map(numbers, arguments), **options)

    return apply


def _parallel(function: np.ufunc) -> Callable[..., Any]:
    return lambda *parts, na_rm=False: pd.Series(function.reduce(np.broadcast_arrays(*map(numbers, parts))))


def _summary(function: Callable[..., Any], *, pools: bool = False) -> Callable[..., Any]:
    """A statistic of the fitted rows. If it pools, all its arguments are data."""

    def remembered(values: Any, *more: Any, na_rm: bool = False, _state: dict, **options: Any) -> Any:
        if pools and isinstance(values, list | tuple):
            return getattr(builtins, function.__name__)(values, *more, **options)
        if "value" not in _state:
            data, more = (_combine(values, *more), ()) if pools else (np.asarray(values), more)
            _state["value"] = function(data, *more, **options)
        return _state["value"]

    return stateful_transform(remembered)


@stateful_transform
def _factor(
    values: Any, levels: Any = None, labels: Any = None, ordered: bool = False, *, _state: dict
) -> Any:
    values = pd.Series(values)
    if values.dtype.kind == "f" and (values % 1 == 0).all():
        values = values.astype(np.int64)
    if "levels" not in _state:
        used = values.astype("category").cat.remove_unused_categories().cat.categories
        _state["levels"] = list(used if levels is None else _like(values, list(np.atleast_1d(levels))))
        if outside := [level for level in used if level not in _state["levels"]]:
            raise ValueError(f"{quoted(outside)} is not among its levels. Add it, or drop those rows")
    columns.refuse_unseen_levels(values, _state["levels"], "the factor")
    codes = pd.Index(_state["levels"], dtype=object).get_indexer(values.astype(object))
    names = _state["levels"] if labels is None else list(np.atleast_1d(labels))
    if len(names) != len(_state["levels"]):
        raise ValueError(f"it has {len(_state['levels'])} levels, but {len(names)} labels")
    return _categories(codes, names, ordered)


@stateful_transform
def _ordered(values: Any, levels: Any = None, labels: Any = None, *, _state: dict) -> Any:
    return _factor(values, levels, labels, True, _state=_state)


def _categories(codes: np.ndarray, names: list[Any], ordered: bool = False) -> pd.Series:
    """A factor from positions in a list of names, which may repeat. −1 is missing."""
    merged, distinct = pd.factorize(pd.Series(names, dtype=object).infer_objects())
    result = pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], distinct, ordered))
    result.attrs[POLYNOMIAL] = ordered
    return result


@stateful_transform
def _relevel(values: Any, ref: Any, *, _state: dict) -> pd.Series:
    values = _factor(values, _state=_state)
    levels = values.cat.categories.tolist()
    # As in R, a number is a position, and text is a level.
    first = _like(values, ref) if isinstance(ref, str) else dict(enumerate(levels, 1)).get(ref)
    if first not in levels:
        raise ValueError(f"ref must be one of the levels, in quotes: {quoted(levels)}")
    return values.cat.reorder_categories([first, *(level for level in levels if level != first)])


@stateful_transform
def _interaction(first: Any, *others: Any, drop: bool = True, sep: str = ".", _state: dict) -> pd.Series:
    factors = [_factor(part, _state=_state.setdefault(k, {})) for k, part in enumerate((first, *others))]
    # The first factor varies fastest.
    found, codes = np.unique([part.cat.codes for part in factors[::-1]], axis=1, return_inverse=True)
    levels = [part.cat.categories[row] for part, row in zip(factors, found[::-1], strict=True)]
    return _categories(codes.ravel(), [sep.join(map(str, parts)) for parts in zip(*levels, strict=True)])


@stateful_transform
def _as_numeric(values: Any, *, _state: dict) -> pd.Series:
    values = pd.Series(values)
    if not _state:
        is_factor = isinstance(values.dtype, pd.CategoricalDtype)
        _state["levels"] = values.cat.categories.tolist() if is_factor else None
    if _state["levels"] is not None:
        columns.refuse_unseen_levels(values, _state["levels"], "the factor")
        return pd.Series(pd.Index(_state["levels"], dtype=object).get_indexer(values.astype(object)) + 1.0)
    advice = "For the positions of its levels, write as.numeric(factor(x))."
    return pd.Series(columns.as_numbers(values, "x", advice))


@stateful_transform
def _as_integer(values: Any, *, _state: dict) -> pd.Series:
    return np.trunc(_as_numeric(values, _state=_state))


def _as_character(values: Any) -> pd.Series:
    def spell(value: Any) -> str:
        return f"{value:.15g}" if isinstance(value, float) else str(value)

    return pd.Series(values).astype(object).map(spell)


@stateful_transform
def _cut(
    values: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    ordered_result: bool = False,
    *,
    _state: dict,
) -> pd.Series:
    values = np.asarray(values, dtype=float)
    if "edges" not in _state:
        if np.ndim(breaks):
            _state["edges"] = np.sort(np.asarray(breaks, dtype=float))
        else:
            _state["edges"] = np.linspace(values.min(), values.max(), int(breaks) + 1)
            _state["edges"][[0, -1]] += np.array([-1, 1]) * np.ptp(values) / 1000
    edges = _state["edges"]
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    if include_lowest:
        codes[values == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    if (outside := (codes < 0) | (codes > len(edges) - 2)).any():
        raise ValueError(
            f"{values[outside][0]:g} is outside its breaks. Begin and end them with -Inf and Inf, or add "
            "include.lowest = TRUE"
        )
    if labels is False:
        return pd.Series(codes + 1.0)
    if labels is None:
        spellings = ([f"{edge:.{digits}g}" for edge in edges] for digits in range(3, 18))
        if (texts := next((texts for texts in spellings if len(set(texts)) == len(edges)), None)) is None:
            raise ValueError("its breaks must differ")
        labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    elif len(labels) != len(edges) - 1:
        raise ValueError(f"it has {len(edges) - 1} intervals, but {len(labels)} labels")
    return _categories(codes, list(labels), ordered_result)


@stateful_transform
def _spline(
    values: Any, df: int | None = None, knots: Any = None, *more: Any, _state: dict, **options: Any
) -> Any:
    """formulaic's B-splines, with R's arguments too."""
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    return TRANSFORMS["bs"](
        values, df, None if knots is None else list(np.atleast_1d(knots)), *more, _state=_state, **options
    )


@stateful_transform
def _natural_spline(
    values: Any, df: int | None = None, knots: Any = None, *, Boundary_knots: Any = None, _state: dict
) -> dict[int, np.ndarray]:
    """The cubic B-splines without the first, combined to have no curvature at the ends, and linear beyond."""
    values = np.asarray(values, dtype=float)
    if not _state:
        low, high = (values.min(), values.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            inside = values[(low <= values) & (values <= high)]
            knots = np.quantile(inside, np.linspace(0, 1, int(df or 1) + 1)[1:-1])
        _state["knots"] = np.r_[[low] * 4, np.sort(np.atleast_1d(knots)), [high] * 4]
    knots = _state["knots"]
    basis, ends = BSpline(knots, np.eye(len(knots) - 4)[:, 1:], 3), knots[[0, -1]]
    nearest = values.clip(*ends)
    splines = basis(nearest) + (values - nearest)[:, None] * basis(nearest, 1)
    unbent = np.linalg.qr(basis(ends, 2).T, mode="complete").Q[:, 2:]
    return dict(enumerate((splines @ unbent).T, 1))


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "sign", "floor", "trunc")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log10", "log2", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
    },
    "ceiling": np.ceil,
    "round": lambda values, digits=0: np.round(values, digits),
    "exp10": lambda values: 10.0**values,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    "log": _log,
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "ifelse": _ifelse,
    "xor": lambda left, right: truths(left) != truths(right),
    "c": _combine,
    "seq": _sequence,
    COLON: _span,
    **{name: _summary(getattr(np, name), pools=True) for name in ("min", "max", "sum")},
    "mean": _summary(lambda values: values.mean()),
    "median": _summary(lambda values: np.median(values)),
    "sd": _summary(lambda values: values.std(ddof=1)),
    "var": _summary(lambda values: values.var(ddof=1)),
    "length": _summary(lambda values: len(values)),
    "quantile": _summary(lambda values, probs=(0, 0.25, 0.5, 0.75, 1): np.quantile(values, probs)),
    **dict.fromkeys(["factor", "as.factor", "droplevels"], _factor),
    **dict.fromkeys(["ordered", "as.ordered"], _ordered),
    **dict.fromkeys(["as.numeric", "as.double"], _as_numeric),
    "as.integer": _as_integer,
    "as.character": _as_character,
    "as.logical": lambda values: _as_numeric(values) != 0,
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
    "bs": _spline,
    "ns": _natural_spline,
}
