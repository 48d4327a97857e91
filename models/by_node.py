"""Numbers that stand for many nodes at once, so that an edit which reads `stage.outcomes` runs once for all of them.

Pyomo takes such a number like any other, and its arithmetic is done for every node. Whatever could go one way at one
node and another way at the next, such as a comparison or `float`, raises an error. The nodes are then built one by one.
"""

import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.common.numeric_types import RegisterNumericType


def _arithmetic(operation: Callable, is_reflected: bool = False) -> Callable:
    def method(self: "ByNode", other: object) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented  # a Pyomo expression takes this number as a coefficient
        operands = self.values, other.values if isinstance(other, ByNode) else other
        with np.errstate(all="raise", under="ignore"):
            return by_node(operation(*(operands[::-1] if is_reflected else operands)))

    return method


def _comparison(operation: Callable) -> Callable:
    def method(self: "ByNode", other: object) -> Any:
        if not isinstance(other, _NUMBERS):
            return NotImplemented
        answers = operation(self.values, other.values if isinstance(other, ByNode) else other)
        if answers.any() != answers.all():
            raise TypeError("the comparison is true at some nodes and false at others")
        return bool(answers[0])

    return method


class ByNode:
    """A number that has a value for each of some nodes. `values` is (nodes,), and its entries are not all equal."""

    __slots__ = ("values",)
    __array_ufunc__ = None  # NumPy's own numbers then leave their arithmetic to the methods below

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, is_reflected=True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, is_reflected=True)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(operator.pow, is_reflected=True)
    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)

    def __neg__(self) -> "ByNode":
        return ByNode(-self.values)

    def __abs__(self) -> Any:
        return by_node(np.abs(self.values))

    def __bool__(self) -> bool:
        return self != 0

    def __hash__(self) -> int:
        # Pyomo looks for 0, 1 and infinity in sets, and is right either way. A lookup by an edit would miss its key.
        if not sys._getframe(1).f_globals.get("__name__", "").startswith("pyomo."):  # noqa: SLF001
            raise TypeError("a number that differs by node cannot be looked up")
        return id(self)


_NUMBERS = (ByNode, int, float, np.number)
RegisterNumericType(ByNode)


def by_node(values: np.ndarray) -> Any:
    """Return a number from its values, (nodes,). The number is a plain float if it is the same at every node."""
    return float(values[0]) if (values == values[0]).all() else ByNode(values)


def numbers(table: np.ndarray) -> list[Any]:
    """Return a number for each column of a table, (nodes, columns)."""
    return table[0].tolist() if len(table) == 1 else [by_node(column) for column in table.T]


def values_of(number: Any) -> Any:
    """Return what a number is at each node: an array, (nodes,), or else the number itself."""
    return number.values if isinstance(number, ByNode) else number
