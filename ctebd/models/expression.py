"""Arithmetic that users write. Python's parser reads it; only the operations listed here ever run."""

import ast
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from ctebd.models.errors import ModelError, show, suggest

LONGEST_EXPRESSION = 1000  # characters
DEEPEST_EXPRESSION = 50  # operations inside one another

# A number, an array, a name, or a tuple of an operation and its arguments.
Tree = Any

_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (getattr(np, name), 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    **{name: (getattr(np, name), 1) for name in ("log10", "abs", "sign", "floor", "ceil")},
    "min": (np.minimum, 2),
    "max": (np.maximum, 2),
    "mod": (np.mod, 2),
    "where": (np.where, 3),
}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "FloorDiv": np.floor_divide,
    "Mod": np.mod,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
    "Eq": np.equal,
    "NotEq": np.not_equal,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Not": np.logical_not,
}
_OPERATIONS = _OPERATORS | {name: function for name, (function, _) in _FUNCTIONS.items()}
# Other spellings give the same tree, and so the same point.
_SYNONYMS = {"ln": ("log", 1), "pow": ("Pow", 2)}
_CALLS = {name: (name, count) for name, (_, count) in _FUNCTIONS.items()} | _SYNONYMS
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_COUNT = re.compile(r"""(?<![\w.])neighbou?rs ?\( ?(["']?)([^\s(),]+?)\1 ?\)""")  # a state's name need not be a word
_GRAMMAR = {"if", "else", "and", "or", "not"}


@dataclass(frozen=True)
class Expression:
    text: str
    tree: Tree
    names: tuple[str, ...]

    @property
    def is_number(self) -> bool:
        return not leaves(self.tree)


@lru_cache(maxsize=1024)
def parse(text: str) -> Expression:
    if len(text) > LONGEST_EXPRESSION:
        raise ModelError(f"an expression may have {LONGEST_EXPRESSION} characters, and this one has {len(text)}")
    text = " ".join(text.replace("\N{MINUS SIGN}", "-").split())
    try:
        reader = _Reader(text)
        tree = reader.read(reader.syntax, 0)
    except ModelError as error:
        raise ModelError(f"cannot read {show(text)}: {error}") from None
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        hint = "; write a product with *" if re.search(r"[\d)] ?[(A-Za-z]", text) else ""
        hint = "; write decimals with a point, not a comma" if re.search(r"\d,\d", text) else hint
        raise ModelError(f"cannot read {show(text)} as a number or an expression{hint}") from None
    return Expression(text, tree, tuple(reader.names))


def fold(tree: Tree, lookup: Callable[[str], Tree]) -> Tree:
    """Replace each name by `lookup(name)`, and carry out every operation whose arguments are then known.

    Overflow gives inf or NaN, so call it under `np.errstate` and check the result.
    """
    if isinstance(tree, str):
        return lookup(tree)
    if not isinstance(tree, tuple):
        return tree
    arguments = [fold(argument, lookup) for argument in tree[1:]]
    if any(isinstance(argument, str | tuple) for argument in arguments):
        return (tree[0], *arguments)
    return _OPERATIONS[tree[0]](*arguments) + 0.0  # a comparison becomes 0.0 or 1.0


def leaves(tree: Tree) -> list[str]:
    """The names that are left in it, and its counts of neighbours."""
    if isinstance(tree, tuple):
        return list(dict.fromkeys(leaf for argument in tree[1:] for leaf in leaves(argument)))
    return [tree] if isinstance(tree, str) else []


def counted_state(leaf: str) -> str:
    """The I of a leaf `neighbours(I)`. It is empty for a name."""
    return leaf.partition("(")[2][:-1]


def evaluate(expression: Expression, **values: Any) -> Any:
    with np.errstate(all="ignore"):
        return fold(expression.tree, values.__getitem__)


def parse_in(text: str, *allowed: str) -> Expression:
    """An expression that uses no names but these."""
    expression = parse(text)
    for name in leaves(expression.tree):
        if name not in allowed:
            raise ModelError(f"{show(text)} may use only {' and '.join(allowed)}, not {show(name)}")
    return expression


class _Reader:
    def __init__(self, text: str) -> None:
        # Words are hidden from Python, so that `lambda` can be a parameter.
        self.words: dict[str, str] = {}
        self.names: dict[str, None] = {}
        text = re.sub(f"{_COUNT.pattern}|{_WORD.pattern}", self._hide, text)
        if "#" in text:
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            self.syntax = ast.parse(text.replace("^", "**"), mode="eval").body

    def _hide(self, word: re.Match[str]) -> str:
        if word[0] in _GRAMMAR:
            return word[0]
        self.words[alias := f"w{len(self.words)}"] = f"neighbours({word[2]})" if word[2] else word[0]
        return alias

    def read(self, node: ast.expr, depth: int) -> Tree:
        if depth > DEEPEST_EXPRESSION:
            raise ModelError(f"it nests more than {DEEPEST_EXPRESSION} operations")

        def apply(operation: object, *arguments: ast.expr) -> Tree:
            name = operation if isinstance(operation, str) else type(operation).__name__
            if name not in _OPERATIONS:
                raise SyntaxError
            return (name, *[self.read(argument, depth + 1) for argument in arguments])

        match node:
            case ast.Constant(value=int(value) | float(value)):
                return float(value)
            case ast.Name(id=alias) if alias in self.words:
                return self._name(self.words[alias])
            case ast.UnaryOp(op=operator, operand=operand):
                return apply(operator, operand)
            case ast.BinOp(left=left, op=operator, right=right):
                return apply(operator, left, right)
            case ast.BoolOp(op=operator, values=values):
                return reduce(lambda a, b: (type(operator).__name__, a, b), apply(operator, *values)[1:])
            case ast.Compare(left=left, ops=operators, comparators=others) if len(others) <= 2:
                return reduce(lambda a, b: ("And", a, b), map(apply, operators, [left, *others], others))
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return apply("where", test, body, otherwise)
            case ast.Call(func=ast.Name(id=alias), args=arguments, keywords=[]) if alias in self.words:
                name = self.words[alias]
                if name in ("neighbours", "neighbors"):
                    raise ModelError(f"{name} takes the name of one state, as in {name}(1)")
                if name not in _CALLS:
                    raise ModelError(f"there is no function {show(name)}; {suggest(name, [*_CALLS, 'neighbours'])}")
                operation, count = _CALLS[name]
                if len(arguments) != count:
                    raise ModelError(f"{name} takes {count} argument(s), not {len(arguments)}")
                return apply(operation, *arguments)
        raise SyntaxError

    def _name(self, name: str) -> Tree:
        if name == "pi":
            return math.pi
        if name.lower() in ("nan", "inf", "infinity"):
            raise ModelError(f"{name} is not a finite number")
        if not counted_state(name):
            self.names[name] = None
        return name
