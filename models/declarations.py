"""What an edit declares beside Pyomo's components: outputs, by `report`, and utility terms, by `add_utility`."""

from __future__ import annotations

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numvalue import NumericValue
from pyomo.repn import generate_standard_repn

from ..scenarios.errors import is_formula
from .edits import users_line
from .problem import Problem
from .utility import MeanCVaR, PiecewiseUtility, Utility, check_shape, in_multiples_of

_SAMPLED_STEPS = np.linspace(-5, 5, 41)


class Output(NamedTuple):
    """A figure that results show: `expression` / `per`, both of which are linear in one decision."""

    expression: Any
    per: Any
    is_money: bool  # whether results multiply the figure by initial wealth
    place: str  # the file and line that declared it


class AddedTerm(NamedTuple):
    """The term weight × utility(expression) of one decision."""

    expression: Any
    utility: Utility  # of multiples of initial wealth
    weight: float
    kind: Hashable  # the same for all utilities that are the same function
    place: str


class Declarations:
    """The outputs and utility terms of one block.

    Edits reach its two methods as `stage.report` and `stage.add_utility`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.outputs: dict[str, Output] = {}
        self.terms: list[AddedTerm] = []

    def __deepcopy__(self, memo: dict) -> Declarations:
        """Return the same object, since cloning a Pyomo model must not copy the scenarios."""
        return self

    def report(self, name: str, expression: Any, money: bool = True, *, per: Any = None) -> None:
        """Make a linear expression an output. With `per`, the output is the ratio of two linear expressions."""
        if not isinstance(name, str) or not name.strip() or not name.isprintable() or is_formula(name):
            raise ValueError(f'an output is named {name!r:.40}; give plain text first, as in report("tax", stage.tax)')
        if name in (*self._problem.assets, "cash", "node") or (name == "spending" and self._problem.of == name):
            raise ValueError(f"results have a column '{name}' already; give the output another name")
        if name in self.outputs:
            raise ValueError(f"the output '{name}' is reported twice in one period; report it once")
        _require_linear(expression, f"the output '{name}'", "for a ratio, write report(name, numerator, per=divisor)")
        if per is not None:
            _require_linear(per, f"the divisor of the output '{name}'", "give a sum of variables times numbers")
        self.outputs[name] = Output(expression, 1 if per is None else per, bool(money) and per is None, users_line())

    def add_utility(self, expression: Any, utility: Utility, weight: float = 1) -> None:
        """Add weight × utility(expression) to the objective."""
        if not isinstance(utility, Utility) or isinstance(utility, MeanCVaR):
            raise ValueError(
                "add_utility takes a concave function of one amount, such as PowerUtility(3); for a function of your "
                "own, give CustomUtility(function, derivative)"
            )
        if not (isinstance(weight, Real) and math.isfinite(weight)):
            raise ValueError(f"the weight of a utility term is {weight!s:.40}; give a finite number")
        if weight < 0:
            raise ValueError(f"with a weight of {weight:g}, a utility term is not concave; give a weight of 0 or more")
        _require_linear(expression, "what utility is taken of", "give a sum of variables times numbers")
        if type(utility).__module__ != Utility.__module__:  # hedgetree's own classes have checked their shapes
            check_shape(utility)
        if weight:
            utility = in_multiples_of(utility, self._problem.wealth)
            self.terms.append(AddedTerm(expression, utility, float(weight), kind_of(utility), users_line()))


def _require_linear(expression: Any, what: str, cure: str) -> None:
    is_scalar = isinstance(expression, Real | NumericValue) and not getattr(expression, "is_indexed", bool)()
    if not is_scalar or isinstance(expression, pyo.Constraint):
        raise ValueError(f"{what} is a {type(expression).__name__}; give one number, variable or linear expression")
    if not generate_standard_repn(expression, quadratic=False).is_linear():
        raise ValueError(f"{what} is not linear; {cure}")


def samples_of(utility: Utility) -> np.ndarray:
    """Return a utility's values over a wide range of amounts, by which the function can be recognised."""
    floor = utility.floor
    with np.errstate(all="ignore"):
        return utility(np.sinh(_SAMPLED_STEPS) if math.isinf(floor) else floor + np.exp(_SAMPLED_STEPS))


def kind_of(utility: Utility) -> Hashable:
    """Return a key that is equal for equal functions. An edit may make its utility anew each time that it runs."""
    kinks = repr(utility) if isinstance(utility, PiecewiseUtility | MeanCVaR) else ""
    return utility.floor, np.asarray(samples_of(utility), float).tobytes(), kinks
