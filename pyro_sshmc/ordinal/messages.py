"""The wording that the ordinal part's errors and warnings share."""

from collections.abc import Iterable

from pyro_sshmc.messages import listing

FILE_ADVICE = "If they come from a file, check the separator (sep=) and the header row (skiprows=)."
NOT_CONVERGED = "The fit DID NOT CONVERGE: its estimates and statistics are not to be trusted."


class OrdinalWarning(UserWarning):
    """Something about the items or the fit that may change how a result should be read."""


def choose(option: str, value: object, choices: Iterable[str]) -> str:
    """The choice that a value names, in any case."""
    spellings = {choice.casefold(): choice for choice in choices}
    if str(value).casefold() not in spellings:
        raise ValueError(f"{option} is {value!r}. Choose one of: {listing(spellings.values())}.")
    return spellings[str(value).casefold()]
