"""A formula of PEtab, parsed to a tree of arithmetic. Nothing in it is ever run as Python."""

import ast
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vfp_cli.support.errors import InputError

LONGEST = 20_000
WORD = re.compile(r"(?<![\w.])[A-Za-z_]\w*")
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
FUNCTIONS: dict[tuple[str, int], Callable[..., Any]] = {
    **{
        (name, 1): getattr(np, name)
        for name in [
            "exp",
            "log",
            "log2",
            "log10",
            "sqrt",
            "abs",
            "sign",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
        ]
    },
    ("ln", 1): np.log,
    ("Abs", 1): np.abs,
    ("log", 2): lambda value, base: np.log(value) / np.log(base),
    ("pow", 2): np.power,
    **{(name, 2): np.minimum for name in ("min", "Min")},
    **{(name, 2): np.maximum for name in ("max", "Max")},
}


class Formula:
    """A formula of a PEtab table.

    `symbols` are the names in it, and `where` locates it for messages.
    """

    def __init__(self, text: str, where: str) -> None:
        self.where, self.symbols = where, set[str]()
        # With a mark before it, no name can be one of Python's keywords.
        marked = WORD.sub(r"_\g<0>", text.strip()).replace("^", "**")
        try:
            if len(text) > LONGEST or "#" in text:
                raise SyntaxError
            self._value = self._built(ast.parse(marked, mode="eval").body)
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{where} cannot be parsed: {text!r:.100}.") from None

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return self._value(values)

    def _built(self, node: ast.expr) -> Callable[[Mapping[str, Any]], Any]:
        match node:
            case ast.Constant(value=int(number) | float(number)):
                constant = float(number)
                return lambda values: constant
            case ast.Name(id=marked):
                self.symbols.add(marked[1:])
                return lambda values: values[marked[1:]]
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                return self._applied(OPERATORS[type(operator)], [left, right])
            case ast.UnaryOp(operator, operand) if type(operator) in OPERATORS:
                return self._applied(OPERATORS[type(operator)], [operand])
            case ast.Call(ast.Name(id=marked), arguments, []):
                if (function := FUNCTIONS.get((marked[1:], len(arguments)))) is None:
                    raise InputError(f"{self.where}: the function '{marked[1:]}' is not supported.")
                return self._applied(function, arguments)
        raise SyntaxError

    def _applied(self, function: Any, nodes: list[ast.expr]) -> Callable[[Mapping[str, Any]], Any]:
        parts = list(map(self._built, nodes))
        return lambda values: function(*(part(values) for part in parts))
