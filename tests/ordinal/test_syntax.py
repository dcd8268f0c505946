import contextlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_sshmc.ordinal import ModelSyntaxError, cfa
from pyro_sshmc.ordinal.expressions import evaluate
from pyro_sshmc.ordinal.syntax import parse
from tests.ordinal.support import HS


def meaning(model):
    return [term._replace(line=0) for term in parse(model)]


@pytest.mark.parametrize(
    "model",
    [
        "f=~a+b;g=~c+d;;",
        "# a title\r\nf =~ a + # first; =~\r\n\r\n   b ! second\r\ng =~ c\n + d",
        "\ufefff = ~ a\nf =~\n b\n\tg =~ `c` +\xa0d",
    ],
)
def test_layout_does_not_matter(model):
    assert meaning(model) == meaning("f =~ a + b\ng =~ c + d")


def test_modifiers():
    terms = parse("f =~ NA*a + k*a + -0.5*b + 1e+1*c + (-1)*d + start(.3)*e + label('m')*g + 'n'*h")
    assert [(t.value, t.freed, t.label, t.start) for t in terms] == [
        (None, True, "k", None),
        (-0.5, False, "", None),
        (10, False, "", None),
        (-1, False, "", None),
        (None, False, "", 0.3),
        (None, False, "m", None),
        (None, False, "n", None),
    ]


def test_a_value_may_be_arithmetic():
    terms = parse("f =~ (1/4)*a + sqrt(4)*b + -1/2*c + start(2^3)*d + c(1, 3/2)*e", 1, 2)
    assert [term.value or term.start for term in terms] == [0.25, 2, -0.5, 8, 1.5]


def test_several_names_on_the_left():
    assert [term.name for term in parse("a + b ~ c + d")] == ["a~c", "a~d", "b~c", "b~d"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("g =~ x4 + x5 +", "missing next to +"),
        ("g =~", "missing on one side"),
        ("g =~ x4 x5", "not a variable's name"),
        ("g = x4 + x5", "exactly one of"),
        ("g =~ x4 +\nh =~ x5", "stray +"),
        ("g =~ x4 + x4", "g=~x4 repeats"),
        ("x2 ~ f", "repeats f=~x2 on line 1"),
        ("x1 ~~ x2; x2 ~~ x1", "repeats"),
        ("g =~ g + x4", "both sides"),
        ("g =~ x4 + h; h =~ x5 + g", "circle"),
        ("g =~ X4 + x5", "Did you mean 'x4'"),
        ("x4 ~ ff", "Did you mean 'f'"),
        ("g =~ c(1, 2)*x4", "c(1,2) of g=~x4 has the length 2, but there is one group"),
        ("g =~ exp(a)*x4", "modifier"),
        ("g =~ x4 + equal('f=~x22')*x5", "Did you mean 'f=~x2'"),
        ("g =~ 1*x4 + NA*x4", "contradicts"),
        ("g =~ 1*a*x4 + 2*a*x5", "different values"),
        ("x1 | t3", "no threshold 't3'. It has t1, t2"),
        ("f | t1", "not an ordinal item"),
        ("x1 ~*~ x2", "one name on both sides"),
        ("x1 ~*~ 0*x1", "is positive"),
        ("x4 ~ ab*f; d := 2*abb", "'abb', which is not a label. Did you mean 'ab'"),
        ("x4 ~ a*f; a := 2", "already a parameter's label"),
        ("a := b; b := a", "circle"),
        ("a := (1 + 2", "a ) is missing"),
        ("a := 1 2", "out of place"),
        ("a := __import__('os').getcwd()", "not one of the functions"),
        ("a := 'text'", "not arithmetic"),
        pytest.param("a := " + "(" * 999 + "1" + ")" * 999, "nested more than", id="deep"),
        ("x1 ~~ x1", "not identified"),
        *((f"a {sign} b", "is not supported") for sign in ("==", "<", ">", "<~", ":")),
    ],
)
def test_an_error_names_its_line(line, message):
    with pytest.raises(ModelSyntaxError, match="Model line 3") as caught:
        cfa(f"f =~ x1 + x2 + x3\n# comment\n{line}", HS)
    assert message in str(caught.value)


@pytest.mark.parametrize("model", ["", "# nothing", None])
def test_no_model(model):
    with pytest.raises(ModelSyntaxError, match="f =~ x1"):
        parse(model)


PIECES = ["f", "x1", "é.1", "=~", "~~", "~", "+", "*", "NA", "1", "-", "1e999", "(", ")", "start", "label"]
PIECES += ["\n", ";", " ", "#", "'", "`", '"', ":=", "f =~ x1", "+ a*x2", "c(", ",", "|", "~*~", "^", "equal"]


@settings(max_examples=120)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_parses_or_raises_our_error(text):
    with contextlib.suppress(ModelSyntaxError):
        assert all(term.lhs and (term.rhs or term.op == "~1") for term in parse(text))


def test_each_group_takes_its_entry_of_a_vector():
    model = "f =~ c(1, NA)*a + c(k,\n 'm')*b + start(c(.1, .2))*c + c(NA, n)*d + equal(c('', 'f=~b'))*e + 2*g"
    first, second = ([term[4:9] for term in parse(model, group, 2)] for group in (0, 1))
    free = (None, False, "", None, "")
    assert [first[0][:2], second[0][:2]] == [(1, False), (None, True)]
    assert [first[1][2], second[1][2], first[2][3], second[2][3], second[3][2]] == ["k", "m", 0.1, 0.2, "n"]
    assert [first[3], first[4], second[4][4], first[5][0], second[5][0]] == [free, free, "f=~b", 2, 2]


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.5"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "*-", "\n+"]), inner).map("".join)
        | inner.map("({})".format)
        | inner.map("-abs({})**-b**0.5".format)
    ),
    max_leaves=8,
)


@settings(max_examples=60)
@given(ARITHMETIC, st.sampled_from(["**", "^"]))
def test_a_definition_has_the_precedence_of_arithmetic(text, power):
    known = {"a": torch.tensor(1.3, dtype=torch.float64), "b": torch.tensor(0.7, dtype=torch.float64)}
    with contextlib.suppress(ZeroDivisionError):
        expected = float(eval(f"({text})", dict(known)))
        found = evaluate(parse("d := " + text.replace("**", power))[0].expression, known, known["a"])
        assert found.item() == pytest.approx(expected, nan_ok=True)
