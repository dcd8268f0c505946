"""What one cell says: nothing, a number, a date or a label."""

import numbers
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np

MISSING_MARKS = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "#null!"})
"""What programs write for a missing value. A dash is not among them, since accounts write it for zero."""

_TRUTHS = {"false": 0, "true": 1}
# One or two zeros after a comma cannot be thousands.
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?\d+,00?")
_DIGITS = r"[.,]?\d[\d.,'’_]*(?:e[-+]?\d+)?"
# A number in any spelling, once spaces are gone and currency signs are "$". A letter in front makes a
# label, as in "Q1", unless decimals follow, as in "EUR 1,50".
_ANY_NUMBER = re.compile(
    rf"""[='"(<>≤≥~]*[-+]?(?:[a-z]{{0,2}}\$)?[-+]?(?:{_DIGITS}|inf|∞)[%‰$]?[-+*]?['")]*"""
    r"|[a-z]{3}-?\d+[.,][\d.,]+|\d+/\d+"
)
_QUANTITY = re.compile(rf"[-+]?{_DIGITS}(?P<unit>[^\W\d]{{1,7}}|°[cf]?|[^\W\d]+/[^\W\d]+)\.?")


def tidy(text: str) -> str:
    """Text without a byte-order mark or surrounding space, and with accents composed."""
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").strip()


def fold(text: object) -> str:
    """Text without its case, its spaces and its invisible characters."""
    letters = unicodedata.normalize("NFKC", str(text)).casefold()
    return "".join(c for c in letters if not c.isspace() and unicodedata.category(c) != "Cf")


def words(text: object) -> list[str]:
    """The words and the runs of digits in a text, without case, accents or apostrophes."""
    letters = unicodedata.normalize("NFKD", re.sub("['’`´]", "", str(text))).casefold()
    return re.findall(r"[^\W\d_]+|\d+", "".join(c for c in letters if not unicodedata.combining(c)))


def is_blank(cell: object) -> bool:
    """Whether a cell holds text with nothing to see."""
    return isinstance(cell, str) and not fold(cell)


def is_mark(cell: object) -> bool:
    """Whether a cell holds blank text or a mark for a missing value."""
    return isinstance(cell, str) and fold(cell) in MISSING_MARKS


def number(cell: Any) -> float | None:
    """The finite number in a cell, if it holds one or spells one that can be read in only one way."""
    if isinstance(cell, str):
        text = tidy(cell).casefold().replace("−", "-")
        if not _PLAIN_NUMBER.fullmatch(text):
            return _TRUTHS.get(text)
        cell = float(text.replace(",", "."))
    if isinstance(cell, numbers.Integral | np.bool_) and not isinstance(cell, np.timedelta64):
        return int(cell)
    if isinstance(cell, numbers.Real | Decimal) and np.isfinite(value := float(cell)):
        return int(value) if value.is_integer() else value
    return None


def looks_numeric(cell: object) -> bool:
    """Whether a cell spells a number in any way, as "1.234,5 €" and "12%" do."""
    return bool(_ANY_NUMBER.fullmatch(_with_plain_signs(cell)))


def unit(cell: object) -> str | None:
    """The letters after a number, as in "5 mg", in the singular."""
    match = _QUANTITY.fullmatch(_with_plain_signs(cell))
    return match["unit"].removesuffix("s") if match else None


def _with_plain_signs(cell: object) -> str:
    return "".join("$" if unicodedata.category(c) == "Sc" else c for c in re.sub("[−–]", "-", fold(cell)))
