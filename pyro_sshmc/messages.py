"""The wording that errors and warnings share."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any

LONGEST_QUOTE = 120


def listing(things: Iterable[object], most: int = 12) -> str:
    """Join names with commas, and count those past the limit."""
    names = [str(thing) for thing in things]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def quoted(values: Iterable[object], most: int = 8) -> str:
    """A ``listing`` of values as text in quotes."""
    return listing((repr(str(value)[:LONGEST_QUOTE]) for value in values), most)


def suggestion(name: object, known: Iterable[Any], fold: Callable[[str], str] = str.casefold) -> str:
    """A sentence that offers the nearest known name, if one is near. Names are compared after ``fold``."""
    spellings = {fold(str(other)): other for other in known}
    nearest = difflib.get_close_matches(fold(str(name)), spellings, n=1, cutoff=0.5)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def warn(*notes: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the line that called the package, since Python shows a warning only once for each line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    for note in notes:
        warnings.warn(note, category, stacklevel=level)
