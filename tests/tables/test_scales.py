"""Codes and labels that are no answers are named, and ordinary scales stay quiet."""

import numpy as np
import pytest

from pyro_sshmc.ordinal import cfa, polychoric
from tests.ordinal.support import BFI, strict
from tests.tables.support import labelled, likert, read, with_codes

AGREE = ["Strongly disagree", "Disagree", "Neutral", "Agree", "Strongly agree"]
SCALES = [
    AGREE,
    [
        "Strongly Disagree",
        "Somewhat Disagree",
        "Neither agree nor disagree",
        "Somewhat Agree",
        "Strongly Agree",
    ],
    ["disagree strongly", "disagree a little", "agree a little", "agree strongly"],
    ["Very dissatisfied", "Dissatisfied", "Satisfied", "Very satisfied"],
    ["Very unlikely", "Unlikely", "Undecided", "Likely", "Very likely"],
    ["Not at all important", "Slightly important", "Important", "Very important", "Extremely important"],
    ["Not sure", "Somewhat sure", "Very sure", "Absolutely sure"],
    ["Much worse", "Worse", "About the same", "Better", "Much better"],
    ["Never", "Rarely", "Sometimes", "Often", "Always"],
    ["Never", "Monthly", "Weekly", "Daily"],
    ["Not at all", "Several days", "More than half the days", "Nearly every day"],
    ["Not at all", "A little", "Moderately", "Quite a bit", "Extremely"],
    ["Poor", "Fair", "Good", "Very good", "Excellent"],
    ["low", "medium", "high"],
    ["None", "Mild", "Moderate", "Severe"],
    ["No", "Maybe", "Yes"],
    ["Not true", "Somewhat true", "Certainly true"],
    ["under 5", "5 to 9", "10 to 19", "20 or more"],
    ["nie", "selten", "manchmal", "oft", "immer"],
]


@pytest.mark.parametrize(
    ("points", "start", "codes"),
    [
        *[(5, 1, codes) for codes in ([7], [8], [9], [7, 8, 9], [8, 9], [-1], [-2, -1], [-1, 8], [6], [0])],
        (2, 1, [7, 8, 9]),
        (2, 0, [9]),
        (3, 1, [7, 8, 9]),
        (4, 1, [6]),
        (4, 1, [-9, -8, -7, -1]),
        (5, 0, [-1]),
        (6, 1, [8]),
        (7, 1, [9]),
        (7, 1, [8, 9]),
        (11, 0, [77, 88, 99]),
        (5, -2, [9]),
        (5, -2, [-9, 9]),
    ],
)
def test_codes_for_no_answer_are_named_with_their_items(points, start, codes):
    data = likert(points) + start - 1
    named = ", ".join(map(str, codes))
    assert f"Columns 'a', 'b', 'c', 'd' have the code {named}," in read(with_codes(data, codes))[1]
    notes = read(data.assign(b=with_codes(data, codes).b))[1]
    assert notes.startswith(f"Column 'b' has the code {named},") and notes.endswith(f"codes=[{named}].")


def test_codes_are_named_where_the_other_items_say_nothing():
    data = likert()
    assert "code 7," in read(data.mask(np.tile(data.index < 20, (4, 1)).T, 7))[1]
    assert "code 8, 9," in read(with_codes(likert(loading=0.0), [8, 9]))[1]


def test_codes_are_named_beside_an_item_with_a_longer_scale():
    data = with_codes(likert(), [7, 8, 9]).assign(d=likert(11).d - 1)
    assert "Columns 'a', 'b', 'c' have the code 7, 8, 9," in read(data)[1]


def test_random_ordinary_scales_stay_quiet():
    rng = np.random.default_rng(0)
    alarms = []
    for seed in range(200):
        points, start = [(4, 1), (5, 1), (5, -2), (7, 1), (7, -3), (7, 0), (9, 1), (10, 1), (11, 0)][seed % 9]
        rows, loading, shift = rng.choice([40, 150, 1000]), rng.uniform(0.2, 0.9), rng.uniform(-1.2, 1.2)
        data = likert(points, rows, rng.integers(3, 12), loading, shift, seed)
        if seed % 2:
            unused = rng.integers(2, points)
            data["a"] = data.a.replace(unused, unused - 1)
        if "code" in read(data + start - 1)[1]:
            alarms.append(seed)
    assert not alarms


def test_real_items_and_a_category_that_all_items_lack_stay_quiet():
    assert "code" not in read(BFI)[1]
    for data in (likert(7).replace(6, 5), likert(9).replace(6, 5), (likert(7) - 4).replace(0, 1)):
        assert not read(data)[1]


@pytest.mark.parametrize("labels", SCALES, ids=lambda labels: labels[0])
def test_labels_in_alphabetical_order_are_questioned(labels):
    data = likert(len(labels))
    assert "'a', 'b', 'c', 'd' state the order" in read(labelled(data, labels, sorted(labels)))[1]
    assert not read(labelled(data, labels))[1] and not read(labelled(data, labels, labels[::-1]))[1]


@pytest.mark.parametrize("labels", SCALES[:-1], ids=lambda labels: labels[0])
def test_familiar_labels_need_no_evidence_from_the_answers(labels):
    assert "merely alphabetical" in read(labelled(likert(len(labels), loading=0), labels, sorted(labels)))[1]


@pytest.mark.parametrize(
    "labels",
    [
        ["No", "Yes"],
        list("ABCDE"),
        ["Bad", "Fair", "Good"],
        ["1 never", "2 at times", "3 always"],
        ["x", "y", "z"],
    ],
)
def test_labels_that_are_alphabetical_and_right_stay_quiet(labels):
    assert not read(labelled(likert(len(labels)), labels))[1]


def test_an_order_of_appearance_is_questioned():
    order = [AGREE[k] for k in (3, 0, 4, 2, 1)]
    assert "does not fit the labels" in read(labelled(likert(), AGREE, order))[1]


@pytest.mark.parametrize(
    "label",
    ["Don't know", "DON’T KNOW", "9. Refused", "Prefer not to say", "Not applicable", "N/A", "DK/NA", "No opinion",
     "Not sure", "Don't know / no answer", "Keine Angabe", "(Missing)"],
)  # fmt: skip
def test_labels_for_no_answer_are_named_and_can_be_declared(label):
    answers = with_codes(likert(), [6])
    data = labelled(answers, [*AGREE, label])
    assert f"'c', 'd' rank {label!r} among their answers" in read(data)[1]
    items, notes = read(data, missing_codes=label.lower())
    assert not notes and items.codes.equal(read(answers.mask(answers == 6))[0].codes)


@strict
@pytest.mark.parametrize(
    "codes", [[7, 8, 9], range(7, 10), np.array([7.0, 8, 9]), dict.fromkeys("abcd", "789")]
)
def test_declared_codes_give_the_result_of_missing_values(codes):
    data = with_codes(likert(), [7, 8, 9])
    codes = {name: list(text) for name, text in codes.items()} if isinstance(codes, dict) else codes
    clean, before = data.mask(data > 5), data.copy()
    expected = polychoric(clean, missing="pairwise").statistics
    for form in (data, data.astype(str), data.astype("Int8"), data.astype("category")):
        assert polychoric(form, missing="pairwise", missing_codes=codes).statistics.equals(expected)
    model = "f =~ a + b + c + d"
    fit = cfa(model, data, missing="pairwise", missing_codes=codes)
    assert fit.parameters.equals(cfa(model, clean, missing="pairwise").parameters) and data.equals(before)


@pytest.mark.parametrize(("codes", "message"), [({"aa": 9}, "Unknown column 'aa'"), ([[9]], r"holds \[9\]")])
def test_bad_declarations_are_refused(codes, message):
    with pytest.raises(ValueError, match=message):
        read(likert(), missing_codes=codes)


def test_weak_pairs_are_named():
    data = likert()
    assert "(a, b) in 12." in read(data.assign(a=data.a[:300], b=data.b[288:]))[1]
    assert not read(data.assign(a=data.a[:350], b=data.b[250:]))[1]
    assert not read(likert(rows=25).mask(np.eye(25, 4, dtype=bool)))[1]
    gated = data.assign(a=data.a > 3, b=data.b[data.a > 3])
    assert "'a' is constant wherever 'b' is answered," in read(gated)[1]
