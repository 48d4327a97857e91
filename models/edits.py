"""Running a user's edit on a stage, so that whatever it says is either honoured or refused by name."""

import logging
import re
import sys
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.component import Component
from pyomo.core.expr.numvalue import polynomial_degree
from pyomo.core.expr.relational_expr import RelationalExpression

from ..scenarios import InputError

_FACTS = ("period", "periods", "initial_wealth", "buy_cost", "sell_cost")
# The model's own constraints that edits write into, each with the expression through which they do so.
EDITED_THROUGH = {"cash_balance": "other_costs"}
_PACKAGE = Path(__file__).parent.parent
# Code in these places is no user's.
_LIBRARIES = (*(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")), "<frozen")
_FOREIGN = (*_LIBRARIES, *(str(_PACKAGE / layer) for layer in ("scenarios", "models", "drivers")))


class TracedBlock(pyo.ConcreteModel):
    """A block that notes whether an edit reads its Markov state, and on which line each component is assigned."""

    def __init__(self, markov_state: str | None) -> None:
        super().__init__()
        self._markov_state, self.saw_markov_state = markov_state, False
        self._assignments: list[tuple[str, Any, str]] = []  # each name, its value, and the place

    def __getattr__(self, name: str) -> Any:
        if name != "markov_state":
            return super().__getattr__(name)
        self.saw_markov_state = True
        return self._markov_state

    def __setattr__(self, name: str, value: Any) -> None:
        if (isinstance(value, Component) or name in EDITED_THROUGH.values()) and (place := users_line()):
            self._assignments.append((name, value, place))
        super().__setattr__(name, value)

    def place_of(self, component: Any) -> str:
        """Return the user's file and line that are to blame for a fault in a component, or "" if there are none."""
        while component.parent_block() is not self:
            component = component.parent_block()
        for name, value, place in self._assignments:
            # Edits may add to other_costs on many lines. The first that leaves the sum nonlinear is to blame.
            is_part = name == EDITED_THROUGH.get(component.local_name)
            if value is component.parent_component() or (is_part and polynomial_degree(value) not in (0, 1)):
                return place
        return ""


def users_line() -> str:
    """Return the file and line of the user's code that is running inside an edit, or "" if there is none."""
    frame: FrameType | None = sys._getframe(1)  # noqa: SLF001
    while frame is not None and frame.f_code.co_name != "build_stage":
        if not frame.f_code.co_filename.startswith(_FOREIGN):
            return f"{frame.f_code.co_filename}, line {frame.f_lineno}"
        frame = frame.f_back
    return ""


def apply_edit(edit: Callable[[pyo.Block], object], stage: pyo.Block) -> None:
    """Run one edit on a stage, and refuse anything that the edit wrote but that would have no effect."""
    facts = {name: getattr(stage, name) for name in _FACTS if hasattr(stage, name)}
    block = f"period {stage.period}" if stage.period < stage.periods else "the horizon"
    try:
        with LoggingIntercept(module="pyomo"):  # it logs an error before raising it
            logging.getLogger("pyomo").handlers[0].addFilter(_refuse_reused_names)
            returned = edit(stage)
    except Exception as error:
        if isinstance(error, InputError) and not _users_frames(error):  # it is from `Limits`, and names its own place
            raise
        raise InputError(f"{blame(error)} (in the edit of {block})") from error
    if stage.period == stage.periods and hasattr(stage, "other_costs"):
        raise InputError("nothing is paid at the horizon, so other_costs has no effect; put the cost in an Objective")
    for name, fact in facts.items():
        if getattr(stage, name) != fact:
            raise InputError(f"an edit assigns to stage.{name}, which has no effect; change the problem instead")
    _refuse_loose_rules({"what it returns": returned, **vars(stage)})
    _refuse_assignments(stage)
    _honour_negative_bounds(stage)


def _refuse_reused_names(record: logging.LogRecord) -> bool:
    """Raise an error when Pyomo logs that a name was assigned twice, since Pyomo would drop the first component."""
    if reused := re.match(r"Implicitly replacing the Component attribute (\S+)", record.getMessage()):
        cure = "add to it with +=" if reused[1] == "other_costs" else "choose another name, or index one Constraint"
        raise ValueError(f"the stage has '{reused[1]}' already; {cure}")
    return False


def _refuse_loose_rules(things: Mapping[str, object]) -> None:
    """Refuse bare relations, and components that are not on the stage. Pyomo accepts both, and neither constrains."""
    for name, thing in things.items():
        for item in _contents(thing):
            if isinstance(item, RelationalExpression):
                raise InputError(f"in an edit, {name} is a bare relation; write stage.name = pyo.Constraint(expr=...)")
            if isinstance(item, Component) and item.parent_block() is None and not item.is_constructed():
                raise InputError(
                    f"in an edit, {name} holds a {item.ctype.__name__} that is not on the stage; "
                    "assign each to stage.name, or use a ConstraintList"
                )


def _contents(thing: object) -> Iterator[object]:
    """Yield the items of a plain dict, list or tuple, or else the thing itself."""
    if type(thing) is dict:
        yield from thing.values()
    elif isinstance(thing, list | tuple):
        yield from thing
    else:
        yield thing


def _refuse_assignments(stage: Any) -> None:
    """Refuse `stage.cash = 0.1` and the like, which only set a variable's starting value."""
    states = [variable for state in stage.states for variable in (state.before, state.after)]
    for variable in (*states, *_trades(stage), stage.wealth):
        if variable.value is not None and not variable.fixed:
            raise InputError(f"an edit assigns to {variable.name}, which has no effect; use .fix() or a Constraint")


def _honour_negative_bounds(stage: Any) -> None:
    """Let a lower bound below 0 allow shorting or borrowing.

    Pyomo would let the variable's domain overrule the bound.
    """
    for variable in (*stage.holding.values(), stage.cash):
        if variable.domain is pyo.NonNegativeReals:
            variable.domain = pyo.Reals
            if variable.lb is None or variable.lb >= 0:
                variable.domain = pyo.NonNegativeReals
    for variable in _trades(stage):
        if variable.lb is None or variable.lb < 0 or (variable.fixed and (variable.value or 0) < 0):
            raise InputError(
                f"an edit lets {variable.name} be negative, which would earn its cost; "
                "to allow shorting, give stage.holding a lower bound below 0"
            )


def _trades(stage: Any) -> list[Any]:
    """Return the variables for purchases and sales. The horizon has none."""
    return [*stage.buy.values(), *stage.sell.values()] if stage.period < stage.periods else []


def blame(error: BaseException) -> str:
    """Describe an exception in a user's code in one line, with the last line of that code that ran."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    message = kind + str(error).strip().split("\n")[0]
    if frames := _users_frames(error):
        return f"{frames[-1].filename}, line {frames[-1].lineno}: {message}"
    return message


def _users_frames(error: BaseException) -> list[traceback.FrameSummary]:
    return [frame for frame in traceback.extract_tb(error.__traceback__)[1:] if not frame.filename.startswith(_FOREIGN)]
