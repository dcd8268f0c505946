"""The arithmetic of a defined parameter. It is read into postfix steps, and never run as code."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_sshmc.messages import listing

_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "abs": torch.abs,
    "exp": torch.exp,
    "log": torch.log,
    "sqrt": torch.sqrt,
    "tanh": torch.tanh,
    "atanh": torch.atanh,
    "pnorm": torch.special.ndtr,
    "qnorm": torch.special.ndtri,
    "plogis": torch.sigmoid,
    "qlogis": torch.logit,
}
_OPERATORS: dict[str, Callable[..., Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "^": torch.pow,
}
_DEEPEST = 100


class Step(NamedTuple):
    """Push a ``"number"`` or a ``"label"``, or apply an ``"operator"``, a ``"function"`` or ``"minus"``."""

    kind: str
    text: str


Expression = tuple[Step, ...]


def read_expression(tokens: list[tuple[str, str]]) -> Expression:
    """Read (kind, text) tokens with R's precedence. A ``ValueError`` says what is not arithmetic."""
    reader = _Reader(tokens)
    reader.sum(0)
    if reader.ahead:
        raise ValueError(f"{reader.ahead!r} is out of place")
    return tuple(reader.steps)


class _Reader:
    def __init__(self, tokens: list[tuple[str, str]]) -> None:
        self.steps: list[Step] = []
        self._left: list[tuple[str, str]] = []
        for token in reversed(tokens):
            if token[1] == "*" == self.ahead:
                self._left[-1] = ("symbol", "^")
            else:
                self._left.append(token)

    @property
    def ahead(self) -> str:
        return self._left[-1][1] if self._left else ""

    def sum(self, depth: int) -> None:
        self._chain(("+", "-"), lambda: self._chain(("*", "/"), lambda: self._power(depth)))

    def _chain(self, signs: tuple[str, str], operand: Callable[[], None]) -> None:
        operand()
        while self.ahead in signs:
            sign = self._left.pop()[1]
            operand()
            self.steps.append(Step("operator", sign))

    def _power(self, depth: int) -> None:
        if depth > _DEEPEST:
            raise ValueError(f"it is nested more than {_DEEPEST} deep")
        if self.ahead in ("+", "-"):
            sign = self._left.pop()[1]
            self._power(depth + 1)
            self.steps += [Step("minus", sign)] if sign == "-" else []
            return
        self._atom(depth)
        if self.ahead == "^":
            self._left.pop()
            self._power(depth + 1)
            self.steps.append(Step("operator", "^"))

    def _atom(self, depth: int) -> None:
        if not self._left:
            raise ValueError("something is missing at its end")
        kind, text = self._left.pop()
        if text == "(":
            self.sum(depth + 1)
            if self.ahead != ")":
                raise ValueError(f"{self.ahead!r} is out of place" if self.ahead else "a ) is missing")
            self._left.pop()
        elif kind == "name" and self.ahead == "(":
            if text not in _FUNCTIONS:
                raise ValueError(f"{text!r} is not one of the functions {listing(_FUNCTIONS)}")
            self._atom(depth + 1)
            self.steps.append(Step("function", text))
        elif kind == "name" or (kind == "number" and math.isfinite(float(text))):
            self.steps.append(Step("label" if kind == "name" else kind, text.strip("`")))
        else:
            raise ValueError(f"{text!r} is out of place")


def labels_in(expression: Expression) -> list[str]:
    """The names that an expression needs."""
    return [step.text for step in expression if step.kind == "label"]


def evaluate(expression: Expression, known: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """The expression's value, given its labels' values."""
    stack: list[Tensor] = []
    for kind, text in expression:
        if kind == "number":
            stack.append(like.new_tensor(float(text)))
        elif kind == "label":
            stack.append(known[text])
        elif kind == "operator":
            stack[-2:] = [_OPERATORS[text](*stack[-2:])]
        else:
            stack[-1] = -stack[-1] if kind == "minus" else _FUNCTIONS[text](stack[-1])
    return stack[0]
