"""A kernel's state as bytes that a spawned process can load, wherever the model was defined."""

import pickle
from typing import Any


def dump(state: Any) -> list[bytes]:
    """By reference where pickle can, as for any kernel; and by value too, if the reference may lead nowhere.

    A spawned child's ``__main__`` has nothing of a notebook's cells, or of what a script guards.
    """
    try:
        forms = [pickle.dumps(state)]
    except (pickle.PicklingError, AttributeError):
        forms = []
    if forms and b"__main__" not in forms[0]:
        return forms
    import cloudpickle

    try:
        return [*forms, cloudpickle.dumps(state)]
    except Exception:  # The model's globals may hold what only a reference gets past.
        if not forms:
            raise
        return forms


def load(forms: list[bytes]) -> Any:
    try:
        return pickle.loads(forms[0])
    except (AttributeError, ImportError):
        if len(forms) == 1:
            raise
        return pickle.loads(forms[1])
