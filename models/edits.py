"""Running a user's edit on a stage, so that whatever it says is either honoured or refused by name."""

import logging
import re
import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.base.component import Component
from pyomo.core.expr.relational_expr import RelationalExpression

from ..scenarios import InputError

_FACTS = ("period", "periods", "initial_wealth", "buy_cost", "sell_cost")


def apply_edit(edit: Callable[[pyo.Block], object], stage: pyo.Block) -> None:
    """Run one edit on a stage, and refuse anything that the edit wrote but that would have no effect."""
    facts = {name: getattr(stage, name) for name in _FACTS}
    try:
        with LoggingIntercept(module="pyomo"):  # it logs an error before raising it
            logging.getLogger("pyomo").handlers[0].addFilter(_refuse_reused_names)
            returned = edit(stage)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{blame(error)} (in the edit of period {facts['period']})") from error
    for name, fact in facts.items():
        if getattr(stage, name) != fact:
            raise InputError(f"an edit assigns to stage.{name}, which has no effect; change the problem instead")
    _refuse_loose_rules({"what it returns": returned, **vars(stage)})
    _refuse_assignments(stage)
    _honour_negative_bounds(stage)


def _refuse_reused_names(record: logging.LogRecord) -> bool:
    """Raise an error when Pyomo logs that a name was assigned twice, since Pyomo would drop the first component."""
    if reused := re.match(r"Implicitly replacing the Component attribute (\S+)", record.getMessage()):
        raise ValueError(f"the stage has '{reused[1]}' already; choose another name, or index one Constraint")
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
    for variable in (*states, *stage.buy.values(), *stage.sell.values(), stage.wealth):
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
    for variable in (*stage.buy.values(), *stage.sell.values()):
        if variable.lb is None or variable.lb < 0 or (variable.fixed and (variable.value or 0) < 0):
            raise InputError(
                f"an edit lets {variable.name} be negative, which would earn its cost; "
                "to allow shorting, give stage.holding a lower bound below 0"
            )


def blame(error: BaseException) -> str:
    """Describe an exception in a user's code in one line, with the last line of that code that ran."""
    message = f"{type(error).__name__}: " + str(error).strip().split("\n")[0]
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    foreign = (
        *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
        str(Path(__file__).parent),
        "<frozen",
    )
    frames = traceback.extract_tb(error.__traceback__)[1:]
    if users := [frame for frame in frames if not frame.filename.startswith(foreign)]:
        return f"{users[-1].filename}, line {users[-1].lineno}: {message}"
    return message
