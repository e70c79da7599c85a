"""Rates that depend on time, as programs for a compiled stack machine. No code is made from a user's text."""

import numpy as np

from ctebd.compiling import jit
from ctebd.models.expression import Tree

# The codes below follow this order.
OPERATIONS = (
    *("time", "number", "column", "where"),
    *("USub", "UAdd", "Not", "sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt"),
    *("abs", "sign", "floor", "ceil"),
    *("Add", "Sub", "Mult", "Div", "FloorDiv", "Mod", "Pow", "min", "max", "Lt", "LtE", "Gt", "GtE", "Eq", "NotEq"),
    *("And", "Or"),
)
_TIME, _NUMBER, _COLUMN, _WHERE = range(4)
_NEGATE, _KEEP, _NOT, _SIN, _COS, _TAN, _SINH, _COSH, _TANH, _EXP, _LOG, _LOG10, _SQRT = range(4, 17)
_ABS, _SIGN, _FLOOR, _CEIL = range(17, 21)
_ADD, _SUB, _MULT, _DIV, _FLOOR_DIV, _MOD, _POW, _MIN, _MAX, _LT, _LTE, _GT, _GTE, _EQ, _NOT_EQ, _AND = range(21, 37)


class Assembler:
    """Gathers programs. A line is an operation, and where in `numbers` its operand starts."""

    def __init__(self) -> None:
        self._lines: list[tuple[int, int]] = []
        self._numbers = [np.zeros(0)]

    def add(self, tree: Tree) -> tuple[int, int]:
        """Returns the range of its lines."""
        first = len(self._lines)
        if isinstance(tree, str):
            self._lines.append((_TIME, 0))
        elif isinstance(tree, tuple):
            for argument in tree[1:]:
                self.add(argument)
            self._lines.append((OPERATIONS.index("Mod" if tree[0] == "mod" else tree[0]), 0))
        else:
            self._lines.append((_COLUMN if np.size(tree) > 1 else _NUMBER, sum(map(len, self._numbers))))
            self._numbers.append(np.ravel(tree))
        return first, len(self._lines)

    @property
    def code(self) -> np.ndarray:
        return np.array(self._lines, dtype=np.int64).reshape(-1, 2)

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate(self._numbers)


@jit(error_model="numpy", _nrt=False)
def evaluate(code: np.ndarray, numbers: np.ndarray, column: int, time: float, stack: np.ndarray) -> float:
    """At the place with this index among the rate's own. `stack` has room for as many values as there are lines."""
    top = -1
    for line in range(len(code)):
        operation = code[line, 0]
        if operation <= _COLUMN:
            top += 1
            stack[top] = time if operation == _TIME else numbers[code[line, 1] + column * (operation == _COLUMN)]
        elif operation == _WHERE:
            top -= 2
            stack[top] = stack[top + 1] if stack[top] != 0 else stack[top + 2]
        elif operation < _ADD:
            stack[top] = _unary(operation, stack[top])
        else:
            top -= 1
            stack[top] = _binary(operation, stack[top], stack[top + 1])
    return stack[0]


@jit(error_model="numpy")
def _unary(operation: int, a: float) -> float:
    if operation == _NEGATE:
        a = -a
    elif operation == _NOT:
        a = 1.0 * (a == 0)
    elif operation == _SIN:
        a = np.sin(a)
    elif operation == _COS:
        a = np.cos(a)
    elif operation == _TAN:
        a = np.tan(a)
    elif operation == _SINH:
        a = np.sinh(a)
    elif operation == _COSH:
        a = np.cosh(a)
    elif operation == _TANH:
        a = np.tanh(a)
    elif operation == _EXP:
        a = np.exp(a)
    elif operation == _LOG:
        a = np.log(a)
    elif operation == _LOG10:
        a = np.log10(a)
    elif operation == _SQRT:
        a = np.sqrt(a)
    elif operation == _ABS:
        a = abs(a)
    elif operation == _SIGN:
        a = np.sign(a)
    elif operation == _FLOOR:
        a = np.floor(a)
    elif operation == _CEIL:
        a = np.ceil(a)
    return a


@jit(error_model="numpy")
def _binary(operation: int, a: float, b: float) -> float:
    if operation == _ADD:
        a += b
    elif operation == _SUB:
        a -= b
    elif operation == _MULT:
        a *= b
    elif operation == _DIV:
        a /= b
    elif operation == _FLOOR_DIV:
        a = np.floor_divide(a, b)
    elif operation == _MOD:
        a = np.mod(a, b)
    elif operation == _POW:
        a = np.power(a, b)
    elif operation == _MIN:
        a = np.minimum(a, b)
    elif operation == _MAX:
        a = np.maximum(a, b)
    elif operation == _LT:
        a = 1.0 * (a < b)
    elif operation == _LTE:
        a = 1.0 * (a <= b)
    elif operation == _GT:
        a = 1.0 * (a > b)
    elif operation == _GTE:
        a = 1.0 * (a >= b)
    elif operation == _EQ:
        a = 1.0 * (a == b)
    elif operation == _NOT_EQ:
        a = 1.0 * (a != b)
    elif operation == _AND:
        a = 1.0 * (a != 0 and b != 0)
    else:
        a = 1.0 * (a != 0 or b != 0)
    return a
