"""Parsing arithmetic into torch operations. Nothing outside the tables below can be called."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from manifold_eikonal._core import InputError

MAX_LENGTH = 10_000
MAX_NESTING = 50

_UNARY = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh exp log log10 sqrt abs erf sigmoid"
)
FUNCTIONS: dict[str, tuple[Callable[..., Tensor], int]] = {
    **{name: (getattr(torch, name), 1) for name in _UNARY.split()},
    **{f"arc{name}": (getattr(torch, f"a{name}"), 1) for name in ("sin", "cos", "tan")},
    "ln": (torch.log, 1),
    "lgamma": (torch.lgamma, 1),
    "digamma": (torch.digamma, 1),
    "trigamma": (partial(torch.polygamma, 1), 1),
    "softplus": (torch.nn.functional.softplus, 1),
    "atan2": (torch.atan2, 2),
    "hypot": (torch.hypot, 2),
    "pow": (operator.pow, 2),
    "min": (torch.minimum, 2),
    "max": (torch.maximum, 2),
}
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_TAKE_NUMBERS = (*_OPERATORS.values(), operator.pow)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|\*\*|\S"
)


class _Call(NamedTuple):
    function: Callable[..., Any]
    arity: int


class _Token(NamedTuple):
    text: str
    kind: str | None
    position: int


class _Parser:
    """Recursive descent into postfix steps: a float, a variable's axis (int), or a call."""

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        self._text, self._variables = text, list(variables)
        matches = _TOKEN.finditer(text.replace("\N{MINUS SIGN}", "-"))
        self._tokens = [_Token("", kind=None, position=len(text))]
        self._tokens += reversed([_Token(m.group(), m.lastgroup, m.start()) for m in matches])
        self._depth = 0
        self.steps: list[float | int | _Call] = []
        self._sum()
        self._expect("")

    def _fail(self, token: _Token, problem: str) -> NoReturn:
        first = max(0, token.position - 40)
        excerpt = "".join(c if c.isprintable() else " " for c in self._text[first : first + 80])
        raise InputError(
            f"Formula, position {token.position + 1}: {problem}.\n"
            f"  {excerpt}\n  {' ' * (token.position - first)}^"
        )

    def _take(self, *texts: str) -> _Token | None:
        return self._tokens.pop() if self._tokens[-1].text in texts else None

    def _expect(self, text: str) -> None:
        if self._take(text) is None:
            found = self._tokens[-1]
            if found.kind or found.text == "(":
                self._fail(
                    found, f"an operator is missing before {found.text!r}; write * to multiply"
                )
            self._fail(found, f"expected {text!r}" if text else f"unexpected {found.text!r}")

    def _push(self, value: float, token: _Token) -> None:
        if not math.isfinite(value):
            self._fail(token, "this does not give a finite number")
        self.steps.append(value)

    def _apply(self, call: _Call, token: _Token) -> None:
        operands = self.steps[-call.arity :]
        if all(isinstance(operand, float) for operand in operands):
            del self.steps[-call.arity :]
            numbers = torch.tensor(operands, dtype=torch.float64, device="cpu")
            self._push(float(call.function(*numbers)), token)
        else:
            self.steps.append(call)

    def _chain(self, operand: Callable[[], None], *symbols: str) -> None:
        operand()
        while token := self._take(*symbols):
            operand()
            self._apply(_Call(_OPERATORS[token.text], 2), token)

    def _sum(self) -> None:
        self._chain(lambda: self._chain(self._signed, "*", "/"), "+", "-")

    def _signed(self) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            self._fail(self._tokens[-1], f"it is nested more than {MAX_NESTING} deep; simplify it")
        if sign := self._take("+", "-"):
            self._signed()
            if sign.text == "-":
                self._apply(_Call(operator.neg, 1), sign)
        else:
            self._atom()
            if power := self._take("^", "**"):
                self._signed()
                self._apply(_Call(operator.pow, 2), power)
        self._depth -= 1

    def _atom(self) -> None:
        token = self._tokens.pop()
        if token.kind == "number":
            self._push(float(token.text), token)
        elif token.text in self._variables:
            self.steps.append(self._variables.index(token.text))
        elif token.text in CONSTANTS:
            self._push(CONSTANTS[token.text], token)
        elif token.text in FUNCTIONS:
            self._call(token)
        elif token.text == "(":
            self._sum()
            self._expect(")")
        elif token.kind == "name":
            known = FUNCTIONS if self._take("(") else [*self._variables, "pi", "e"]
            self._fail(token, f"unknown name {token.text!r}; use one of {', '.join(known)}")
        else:
            found = repr(token.text) if token.text else "the end"
            self._fail(token, f"expected a number, a name or '(' but found {found}")

    def _call(self, name: _Token) -> None:
        function, arity = FUNCTIONS[name.text]
        if not self._take("("):
            self._fail(name, f"{name.text} needs its argument in brackets")
        count = 0
        while count == 0 or self._take(","):
            self._sum()
            count += 1
        self._expect(")")
        if count != arity:
            self._fail(name, f"{name.text} takes {arity} argument(s), not {count}")
        self._apply(_Call(function, arity), name)


class Expression:
    """A parsed formula in `variables`. Call it with one tensor `(...)` for each of them."""

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"A formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}."
            )
        self._steps = _Parser(text, variables).steps

    def __call__(self, coordinates: Sequence[Tensor]) -> Tensor:
        def tensor(value: Tensor | float) -> Tensor:
            return value if isinstance(value, Tensor) else torch.full_like(coordinates[0], value)

        stack: list[Any] = []
        for step in self._steps:
            if isinstance(step, _Call):
                operands = stack[-step.arity :]
                if step.function not in _TAKE_NUMBERS:
                    operands = [tensor(operand) for operand in operands]
                stack[-step.arity :] = [step.function(*operands)]
            else:
                stack.append(step if isinstance(step, float) else coordinates[step])
        return tensor(stack[0])


def constant(text: str) -> float:
    """The value of a formula with no variables, such as `2*pi`."""
    return float(Expression(text, ())([torch.zeros((), dtype=torch.float64, device="cpu")]))
