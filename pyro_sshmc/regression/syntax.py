"""A formula's text as Python syntax trees, by the grammar and the precedence of R.

R has one grammar for terms and for the arithmetic inside them. Python's operators and methods are read too,
and a bracket that this grammar cannot read is left to Python's own parser.
"""

import ast
import re
from typing import NamedTuple, NoReturn

# What Python has no node for is a call of one of these names.
QUOTED, BRACES, COLON = "__quoted__", "{", ":"

_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_LETTER = r"(?:[\w.]|[^\x00-\x7f\s−˜∼])"
_TOKEN = re.compile(
    rf"(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?!{_LETTER}))|(?P<name>{_LETTER}+)"
    rf"|(?P<string>{_STRING})|(?P<quoted>`[^`]+`)|(?P<sign>%in%|%%|%/%|%\*%|\*\*|//|::|&&|\|\||[<>=!]=|\S)"
)
_BACKTICKS = re.compile(rf"{_STRING}|`([^`]+)`")
_LOOKALIKES = str.maketrans("−˜∼", "-~~")
_CLOSING = {"(": ")", "[": "]", "{": "}"}

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(1, 11)
_PREFIX: dict[str, tuple[int, type[ast.unaryop]]] = {
    "!": (_NOT, ast.Not),
    "-": (_SIGN, ast.USub),
    "+": (_SIGN, ast.UAdd),
    "~": (_SIGN, ast.Invert),
}
_INFIX: dict[str, tuple[int, type[ast.operator | ast.cmpop] | None]] = {
    **dict.fromkeys(["|", "||"], (_OR, ast.BitOr)),
    **dict.fromkeys(["&", "&&"], (_AND, ast.BitAnd)),
    "==": (_COMPARISON, ast.Eq),
    "!=": (_COMPARISON, ast.NotEq),
    "<": (_COMPARISON, ast.Lt),
    "<=": (_COMPARISON, ast.LtE),
    ">": (_COMPARISON, ast.Gt),
    ">=": (_COMPARISON, ast.GtE),
    "+": (_SUM, ast.Add),
    "-": (_SUM, ast.Sub),
    "*": (_PRODUCT, ast.Mult),
    "/": (_PRODUCT, ast.Div),
    "%": (_PRODUCT, ast.Mod),
    "//": (_PRODUCT, ast.FloorDiv),
    "@": (_PRODUCT, ast.MatMult),
    "%%": (_SPECIAL, ast.Mod),
    "%/%": (_SPECIAL, ast.FloorDiv),
    "%*%": (_SPECIAL, ast.MatMult),
    "%in%": (_SPECIAL, ast.In),
    ":": (_COLON, None),
    **dict.fromkeys(["^", "**"], (_POWER, ast.Pow)),
}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


class _Unreadable(ValueError):
    """Text that breaks the grammar."""


def call(name: str, *arguments: ast.expr) -> ast.Call:
    """The tree of a call by name."""
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def parse(formula: str) -> tuple[ast.expr, ast.expr]:
    """The two sides of a formula. `typed` gives the text of a node."""
    try:
        return _Parser(formula).sides()
    except _Unreadable as error:
        raise ValueError(f"Cannot evaluate the formula {formula!r}: {error}") from None


def typed(node: ast.expr, formula: str) -> str:
    """The text of a node on one line, in Python's spacing if it is Python."""
    text = formula[node.col_offset : node.end_col_offset]
    if not re.search(r"\^|%in%|[|&!](?!=).*[<>=]|[<>=][^)]*[|&]", _BACKTICKS.sub("", text)):
        try:
            spaced = ast.unparse(_python(text))
        except SyntaxError:
            pass
        else:
            return re.sub(
                rf"{QUOTED}\(({_STRING})\)", lambda match: f"`{ast.literal_eval(match[1])}`", spaced
            )
    return re.sub(r"\s*\n\s*", " ", text)


def _python(text: str) -> ast.expr:
    source = _BACKTICKS.sub(lambda match: f"{QUOTED}({match[1]!r})" if match[1] else match[0], text)
    return ast.parse(f"({source})", mode="eval").body


class _Parser:
    """Precedence climbing over a formula's tokens."""

    def __init__(self, formula: str) -> None:
        self.formula, self.position = formula, 0
        self.tokens = [
            _Token(str(match.lastgroup), match[0], *match.span()) for match in _TOKEN.finditer(formula)
        ]
        self.tokens.append(_Token("end", "", len(formula), len(formula)))

    def sides(self) -> tuple[ast.expr, ast.expr]:
        signs = [token.text.translate(_LOOKALIKES) for token in self.tokens if token.kind == "sign"]
        if "~" not in signs or self._sign() == "~":
            raise ValueError(f"The formula must read 'outcome ~ predictors', but is {self.formula!r}.")
        outcome = self._expression(_OR)
        self._expect("~")
        predictors = self._expression(_OR)
        if self.tokens[self.position].kind != "end":
            self._fail()
        return outcome, predictors

    def _sign(self, ahead: int = 0) -> str:
        token = self.tokens[min(self.position + ahead, len(self.tokens) - 1)]
        return token.text.translate(_LOOKALIKES) if token.kind == "sign" else ""

    def _accept(self, sign: str) -> bool:
        found = self._sign() == sign
        self.position += found
        return found

    def _expect(self, sign: str) -> None:
        if not self._accept(sign):
            self._fail()

    def _fail(self) -> NoReturn:
        token = self.tokens[self.position]
        if token.kind == "end":
            raise _Unreadable("it ends too early. Add the missing term or bracket.")
        advice = "Join terms with +, and put backticks around a name with spaces or signs, as in `my name`."
        if token.text == "$":
            advice = "Write the column's name alone: x in place of data$x."
        raise _Unreadable(f"{token.text!r} is out of place after {self.formula[: token.start]!r}. {advice}")

    def _mark(self, node: ast.expr, start: int) -> ast.expr:
        node.col_offset, node.end_col_offset = start, self.tokens[self.position - 1].end
        return node

    def _expression(self, lowest: int) -> ast.expr:
        start, compared = self.tokens[self.position].start, False
        if self._sign() in _PREFIX:
            level, prefix = _PREFIX[self._sign()]
            self.position += 1
            node = self._mark(ast.UnaryOp(prefix(), self._expression(level)), start)
        else:
            node = self._postfix()
        while self._sign() in _INFIX and _INFIX[self._sign()][0] >= lowest:
            level, kind = _INFIX[self._sign()]
            if level == _COMPARISON and compared:
                raise ValueError("Comparisons cannot be chained. Write (2 < x) & (x < 5) for 2 < x < 5.")
            compared = level == _COMPARISON
            self.position += 1
            right = self._expression(level if level == _POWER else level + 1)
            if kind is None:
                node = call(COLON, node, right)
            elif isinstance(operator := kind(), ast.cmpop):
                node = ast.Compare(node, [operator], [right])
            else:
                node = ast.BinOp(node, operator, right)
            self._mark(node, start)
        return node

    def _postfix(self) -> ast.expr:
        start = self.tokens[self.position].start
        node = self._atom()
        while True:
            token = self.tokens[self.position]
            if self._sign() in ("(", "["):
                node = self._bracket(node)
            elif (
                token.kind == "name"
                and token.text[0] == "."
                and token.start == self.tokens[self.position - 1].end
            ):
                self.position += 1
                for attribute in token.text[1:].split("."):
                    node = ast.Attribute(node, attribute, ast.Load())
            else:
                return node
            self._mark(node, start)

    def _atom(self) -> ast.expr:
        if self._sign(1) == "::":
            self.position += 2
        if self._sign() in _CLOSING:
            return self._bracket(None)
        token = self.tokens[self.position]
        node: ast.expr
        if token.kind == "name":
            node = ast.Name(token.text, ast.Load())
        elif token.kind == "quoted":
            node = call(QUOTED, ast.Constant(token.text[1:-1]))
        elif token.kind == "number":
            digits = token.text.removesuffix("L")
            node = ast.Constant(int(digits) if digits.replace("_", "").isdigit() else float(digits))
        elif token.kind == "string":
            node = ast.Constant(ast.literal_eval(token.text))
        else:
            self._fail()
        self.position += 1
        return self._mark(node, token.start)

    def _bracket(self, before: ast.expr | None) -> ast.expr:
        """A bracket by itself, or as the arguments or the index of what stands before it."""
        first, opening = self.position, self._sign()
        self.position += 1
        try:
            node = self._inside(before, opening)
            self._expect(_CLOSING[opening])
        except _Unreadable as error:
            self.position = first
            try:
                node = self._as_python(before)
            except SyntaxError:
                raise error from None
        if opening == "{" and not isinstance(node, ast.Dict | ast.Set):
            return self._mark(call(BRACES, node), self.tokens[first].start)
        return node

    def _inside(self, before: ast.expr | None, opening: str) -> ast.expr:
        if opening == "[" or (opening == "{" and self._sign(1) == ":"):
            raise _Unreadable(
                "a square bracket or a dict must hold Python. Add the values as a column instead."
            )
        if before is None:
            return self._expression(_OR)
        if isinstance(before, ast.Constant):
            raise ValueError(f"A number stands before a bracket in {self.formula!r}. Put * between them.")
        node = ast.Call(before, [], [])
        while self._sign() != ")":
            if self._sign(1) == "=":
                name = self.tokens[self.position].text.replace(".", "_")
                self.position += 2
                node.keywords.append(ast.keyword(name, self._expression(_OR)))
            else:
                node.args.append(self._expression(_OR))
            if not self._accept(","):
                break
        return node

    def _as_python(self, before: ast.expr | None) -> ast.expr:
        opening, depth = self.tokens[self.position], 0
        while True:
            if self.tokens[self.position].kind == "end":
                raise SyntaxError
            depth += (self._sign() in _CLOSING) - (self._sign() in _CLOSING.values())
            self.position += 1
            if depth == 0:
                break
        text = self.formula[opening.start : self.tokens[self.position - 1].end]
        node = _python(text if before is None else f"f{text}")
        if any(isinstance(part, ast.BitXor) for part in ast.walk(node)) or "%in%" in text:
            raise ValueError(f"{text!r} is read as Python. Write ** for ^ there, and x.isin([...]) for %in%.")
        if before is not None:
            setattr(node, "func" if isinstance(node, ast.Call) else "value", before)
        elif isinstance(node, ast.Set) and len(node.elts) == 1:
            node = node.elts[0]
            node.col_offset, node.end_col_offset = opening.end, self.tokens[self.position - 1].start
            return node
        return self._mark(node, opening.start)
