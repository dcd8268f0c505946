"""ArviZ's results and xarray's arrays, read by the names of their dimensions. Neither package is imported."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyro_sshmc.messages import quoted

# The second pair is what arviz.extract makes of the first.
_DRAW_DIMENSIONS = ("chain", "draw", "sample", "__sample__")


def named_draws(samples: Any) -> Any:
    """The posterior of an InferenceData or a DataTree, or a Dataset, as a dict of arrays with the draws first.

    In any other mapping, xarray's arrays are converted. The rest comes back as it is.
    """
    if not isinstance(samples, Mapping):
        return samples
    variables = _variables(samples) if _is_result(samples) else samples
    return {name: _draws_first(values) for name, values in variables.items()}


def as_points(values: Any, like: Any = None) -> Any:
    """Labelled draws in the shape (chains, n, d), with variables side by side, in the order of ``like``."""
    if _is_result(values):
        draws = _variables(values)
        names = list(_variables(like) if _is_result(like) else draws)
        if set(names) != set(draws):
            raise ValueError(f"scores has the variables {quoted(draws)}, but points has {quoted(names)}.")
        return np.concatenate([as_points(draws[name]) for name in names], -1)
    if not (leading := _leading(values)):
        return values
    array = _draws_first(values)
    return array.reshape(*array.shape[: len(leading)], -1)[(None,) * (2 - len(leading))]


def _is_result(value: Any) -> bool:
    return isinstance(value, Mapping) and (hasattr(value, "data_vars") or hasattr(value, "groups"))


def _variables(result: Any) -> Mapping[Any, Any]:
    if "posterior" in result and _is_result(result["posterior"]):
        result = result["posterior"]
    if not getattr(result, "data_vars", None):
        raise ValueError(f"The ArviZ result has no posterior, only {quoted(result)}. Pass one of its groups.")
    return result.data_vars


def _leading(values: Any) -> list[str]:
    found = [name for name in _DRAW_DIMENSIONS if name in getattr(values, "dims", ())]
    # A model may have a dimension of its own named "sample".
    return found[: found.index("draw") + 1] if "draw" in found else found


def _draws_first(values: Any) -> Any:
    return values.transpose(*_leading(values), ...).to_numpy() if hasattr(values, "dims") else values
