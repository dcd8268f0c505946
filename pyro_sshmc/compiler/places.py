"""Where in a user's code something happened, for messages."""

import inspect
import sys
import traceback
from collections.abc import Iterable
from types import FrameType

_LIBRARIES = {"torch", "pyro", "pyro_sshmc", "opt_einsum", "numpy", "scipy", *sys.stdlib_module_names}
_STARTERS = {f"{__package__}.{name}" for name in ("recorder", "tape")}
"""Frames outside these belong to whoever started the run, and not to the model."""


def _describe(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The innermost line of the user's own; failing that, of a distribution, with the site that it serves."""
    library = ""
    for frame, line in frames:
        module = frame.f_globals.get("__name__") or ""
        here = f"{frame.f_code.co_filename}, line {line}"
        if module in _STARTERS and frame.f_code.co_name == "record":
            break
        if module.partition(".")[0] not in _LIBRARIES or ".examples" in module:
            return f" ({here})"
        if ".distributions" in module:
            library = library or here
        elif library and isinstance(site := frame.f_locals.get("site"), dict) and "name" in site:
            return f" (site {site['name']!r}: {library})"
    return library and f" ({library})"


def place() -> str:
    """The line that is running, in brackets after a space; or nothing, if it is none of the model's."""
    return _describe(traceback.walk_stack(inspect.currentframe()))


def place_of(error: BaseException) -> str:
    """The same for the line that raised an error."""
    return _describe(reversed(list(traceback.walk_tb(error.__traceback__))))
