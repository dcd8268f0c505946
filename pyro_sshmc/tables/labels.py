"""What the usual labels of a survey's answers mean: no answer, or a place on a scale."""

import re
from collections.abc import Sequence
from itertools import pairwise

from pyro_sshmc.tables.cells import fold, is_mark, words

_NO_ANSWER = re.compile(
    r"(?:i |respondent )?(?:(?:dont|do not|doesnt|does not|didnt) (?:know|remember|recall|understand)\b.*"
    r"|(?:cant|cannot|can not|unable to) (?:say|choose|tell|answer|remember|judge|rate)\b.*"
    r"|(?:would |d )?(?:prefer|prefers|rather|choose) not\b.*|(?:refus|declin)(?:e|ed|es|al) to .*"
    r"|(?:dont|do not) (?:want|wish) to (?:say|answer|disclose)|refuse|refused|refusal|declined"
    r"|no (?:answer|response|reply|data|comment|idea)|(?:did )?not (?:answer|answered|asked|stated|ascertained)"
    r"|not (?:applicable|available|reported|recorded|known|specified)|inapplicable|inap|iap|unanswered"
    r"|(?:\w+ )?missing(?: data| value)?|(?:\w+ )?skip(?:ped)?(?: on web)?|unknown|dk|dk na|dk ref|na|n a"
    r"|weiss (?:ich )?nicht|keine angabe|k a|verweigert|(?:je )?ne (?:sait|sais) pas|nsp|refus|sans reponse"
    r"|no (?:sabe|se|contesta|responde|aplica)\b.*|ns nc|non (?:so|sa|risponde)|nao (?:sabe|sei)|weet niet)"
)
# These can also be the middle of a scale, or the low end of a scale of certainty.
_UNDECIDED = re.compile(
    r"(?:i am |im )?(?:not sure|unsure|undecided|no opinion|(?:does not|doesnt) apply|(?:hard|difficult) to say)"
)
_PLACEHOLDERS = {"?", "??", "-", "--", "---", "–", "—"}

# Labels of one scale from the lowest. A comma joins those whose order varies between questionnaires.
_SCALES = [
    "never, none of the time, not at all < almost never, hardly ever, very rarely < rarely, seldom, "
    "a little of the time < occasionally, sometimes, some of the time, several days < about half the time "
    "< often, frequently, usually, fairly often, very often, very frequently, most of the time, regularly, "
    "more than half the days < almost always, nearly always, nearly every day < always, all of the time",
    "never < yearly, annually, once a year < quarterly, less than monthly < monthly, once a month "
    "< weekly, once a week < several times a week < daily, every day, once a day < hourly",
    "terrible, awful, very poor, very bad < poor, bad, below average < fair, average, ok, okay, acceptable, "
    "adequate, satisfactory, neutral < good, above average < very good, great < excellent, outstanding",
    "none, absent, no < very low, minimal < low, mild, slight, small, weak, minor < medium, moderate, mid, "
    "middle, average, normal < moderately severe < high, severe, large, strong, major < very high, "
    "very severe, extreme, critical",
    "not at all, none < very little < a little, a little bit, slightly, a bit, little < somewhat, some, "
    "moderately, a moderate amount, fairly < quite a bit, quite a lot, quite, mostly, much, a lot, very "
    "< very much, a great deal, extremely, completely",
    "definitely not, definitely no < no, probably not, probably no < maybe, possibly, perhaps, unsure, "
    "not sure, might or might not < probably, probably yes, yes < definitely, definitely yes",
    "beginner, novice, basic < intermediate < advanced < expert",
    "none < primary, less than high school < secondary, high school < some college < bachelor, bachelors, "
    "college, tertiary, university < master, masters, graduate < doctorate, phd",
]
_RANKS = [
    {label.strip(): rank for rank, labels in enumerate(scale.split("<")) for label in labels.split(",")}
    for scale in _SCALES
]
_MIDDLE = re.compile(
    r"neutral|neither\b.*|undecided|unsure|not sure|no opinion|(?:about )?the same|no change"
)
_STRENGTHS = {
    **dict.fromkeys(["slightly", "little", "bit", "mildly"], 1),
    **dict.fromkeys(["somewhat", "moderately", "fairly", "rather", "partly", "tend"], 2),
    **dict.fromkeys(["very", "much", "strongly", "highly"], 3),
    **dict.fromkeys(
        ["extremely", "completely", "totally", "entirely", "definitely", "certainly", "absolutely"], 4
    ),
}
_OPPOSITES = {"oppose": "support", "worse": "better", "false": "true", "difficult": "easy", "less": "more"}
_OPPOSITES |= {"negative": "positive", "low": "high", "bad": "good", "poor": "good", "hard": "easy"}


def means_no_answer(label: object) -> bool:
    """Whether a label is one such as "Don't know", "9. Refused" or "N/A"."""
    if not isinstance(label, str):
        return False
    parts = map(_phrase, [label, *re.split(r"[/,;(]| or ", label)])
    return is_mark(label) or fold(label) in _PLACEHOLDERS or any(map(_NO_ANSWER.fullmatch, parts))


def non_answers(levels: Sequence[object]) -> list[object]:
    """The levels of a scale, in its order, that are no answers."""
    found = [level for level in levels if means_no_answer(level)]
    answers = [level for level in levels if level not in found]
    for end in answers[:1] + answers[1:][-1:]:
        phrase = _phrase(end)
        if _UNDECIDED.fullmatch(phrase):
            stem = phrase.split()[-1].removeprefix("un")[:4]
            if not any(stem in _phrase(other) for other in answers if other != end):
                found.append(end)
    return found


def is_alphabetical(levels: Sequence[object]) -> bool:
    """Whether labels are in the order in which a program would sort them as text."""
    texts = [level for level in levels if isinstance(level, str)]
    return list(levels) in (sorted(texts), sorted(texts, key=str.casefold))


def contradicts_meaning(levels: Sequence[object]) -> bool:
    """Whether familiar labels both rise and fall, in the order given. A scale may run either way."""
    phrases = [_phrase(level) for level in levels]
    readings: list[list[float | None]] = [[ranks.get(phrase) for phrase in phrases] for ranks in _RANKS]
    readings += [_graded(phrases), [_amount(level) for level in levels]]
    known = [[rank for rank in reading if rank is not None] for reading in readings]
    fullest = max(known, key=len)
    steps = [after - before for before, after in pairwise(fullest)]
    return any(step > 0 for step in steps) and any(step < 0 for step in steps)


def _phrase(label: object) -> str:
    return " ".join(word for word in words(label) if not word.isdigit())


def _amount(label: object) -> float | None:
    """The first number in a label such as "10 to 19" or "under 5"."""
    match = re.search(r"(?:(?<!\w)-)?\d+(?:,\d{3})*(?:\.\d+)?", str(label))
    if match is None:
        return None
    is_below = re.search(r"<|under|less|below|fewer|up to", str(label)[: match.start()].casefold())
    return float(match[0].replace(",", "")) - (1e-6 if is_below else 0)


def _graded(phrases: list[str]) -> list[float | None]:
    """Ranks of labels that grade one word and its opposite, as in "very unlikely" and "somewhat likely"."""
    graded = [_grade(phrase) for phrase in phrases]
    stems = [stem for stem, _ in graded]
    stem = max(stems, key=stems.count)
    return [
        0 if _MIDDLE.fullmatch(phrase) else rank if own == stem else None
        for phrase, (own, rank) in zip(phrases, graded, strict=True)
    ]


def _grade(phrase: str) -> tuple[str, float]:
    parts = phrase.split()
    rest = [part for part in parts if part not in _STRENGTHS and part not in ("not", "at", "all", "a", "to")]
    word = " ".join(rest)
    stem = _OPPOSITES.get(word) or re.sub("^(?:dis|un|in|im|ir)(?=.{4})", "", word)
    # "important" and "interested" only seem to be negated, and "unimportant" is.
    is_plain = word in ("important", "interested", "interesting", "informed", "involved", "impressed")
    stem, sign = (word, 1) if is_plain or stem == word else (stem, -1)
    strength = next((_STRENGTHS[part] for part in parts if part in _STRENGTHS), 2.5)
    if "not" in parts:
        return stem, -sign * (5 if "all" in parts else 0.5 if "very" in parts else 2.5)
    return stem, sign * strength
