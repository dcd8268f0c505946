"""Telling dates from labels by their spelling. They are never parsed, since 01/02/2024 has two readings."""

import re

from pyro_sshmc.tables.cells import fold, words

# English, German, French, Spanish, Italian, Portuguese and Dutch. Three letters or more abbreviate a name.
_MONTHS = """
    january february march april may june july august september october november december
    januar janner februar marz mrz mai juni juli oktober dezember
    janvier fevrier mars avril juin juillet aout septembre octobre novembre decembre
    enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre
    gennaio febbraio aprile maggio giugno luglio settembre ottobre dicembre
    janeiro fevereiro marco maio junho julho setembro outubro novembro dezembro
    januari februari maart mrt mei augustus
"""
_WEEKDAYS = """
    monday tuesday wednesday thursday friday saturday sunday
    montag dienstag mittwoch donnerstag freitag samstag sonntag
    lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo
"""


def _abbreviations(names: str) -> frozenset[str]:
    return frozenset(name[:end] for name in names.split() for end in range(3, len(name) + 1))


_MONTH, _WEEKDAY = _abbreviations(_MONTHS), _abbreviations(_WEEKDAYS)
_FILLER = re.compile(r"st|nd|rd|th|er|of|the|de|del|at|[tzhap]|[ap]?m|uhr|utc|gmt|[a-z]{1,2}[sde]t")
_TIME = r"\d+:\d\d[:.,\d]*(?:[ap]\.?m\.?|uhr|h)?(?:z|[a-z]{3,4})?(?:[-+][\d:]+)?"
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_IN_DIGITS = re.compile(
    rf"\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}\.?(?:[t,_]?[\d:.+apmz-]*|[t,_]?{_TIME})|{_TIME}"
    rf"|{_YEAR}[01]\d[0-3]\d[t_-][\d:.+z-]+|\d+[年년]\d+[月월]\d+[日일].*|{_YEAR}-w\d\d-\d"
)
_PERIOD = re.compile(
    rf"{_YEAR}[-/_m](?:0?[1-9]|1[0-2])|(?:0?[1-9]|1[0-2])-{_YEAR}|\d+[年년]\d+[月월]"
    rf"|{_YEAR}[-/_:.]?(?:q[1-4]|w\d\d?)|(?:q[1-4]|[1-4]q|w\d\d?)[-/_'.]?{_YEAR}|q[1-4][-/']\d\d"
)


def is_date(cell: object) -> bool:
    """Whether a cell spells a day or a time of day."""
    if _IN_DIGITS.fullmatch(fold(cell)):
        return True
    parts = words(cell)
    digits = [part for part in parts if part.isdigit()]
    names = {part for part in parts if not part.isdigit() and not _FILLER.fullmatch(part)}
    if names & _MONTH:
        return len(digits) > 1 and names <= _MONTH | _WEEKDAY
    return len(digits) > 2 and names <= _WEEKDAY and any(re.fullmatch(_YEAR, part) for part in digits)


def is_period(cell: object) -> bool:
    """Whether a cell spells part of a date, such as "March 2024", "3 May" or "2024Q1"."""
    parts = [part for part in words(cell) if not _FILLER.fullmatch(part)]
    with_month = sum(map(str.isdigit, parts)) == 1 and bool(_MONTH.intersection(parts))
    known = all(part.isdigit() or part in _MONTH or part in _WEEKDAY for part in parts)
    return (with_month and known) or bool(_PERIOD.fullmatch(fold(cell)))
