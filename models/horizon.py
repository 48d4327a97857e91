"""The block at the horizon, for final rules and final terms of the objective.

The solver sees the horizon as one more decision, at which nothing is traded. A period of length 0, with one sure
outcome, follows that decision. The utility of final wealth is taken in this extra period, and if that weighs little, so
is a part of the last spending's. The block then has a weight to scale its values by.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..scenarios import Lattice, Tree
from ..scenarios.errors import nearest
from .dynamics import Role, State
from .problem import Problem


def with_sure_period(scenarios: Tree | Lattice) -> Tree | Lattice:
    """Return the scenarios with one more period, in which every return and every series is 0."""
    columns = len(scenarios.assets) + len(scenarios.series)
    if isinstance(scenarios, Tree):
        leaves, labels = scenarios.level(scenarios.periods), scenarios.labels
        return replace(
            scenarios,
            parent=np.append(scenarios.parent, leaves),
            probability=np.append(scenarios.probability, np.ones(len(leaves))),
            returns=np.vstack([scenarios.returns, np.zeros((len(leaves), columns))]),
            labels=labels and (*labels, *(f"{labels[leaf]} (end)" for leaf in leaves)),
            lengths=None,
        )
    markov, states = scenarios.markov, np.zeros(1, int)
    if markov is not None:
        states = np.unique(np.asarray(markov.transitions[-1], int)[:, 1])
        markov = replace(markov, transitions=(*markov.transitions, np.column_stack([states, states])))
    probabilities = (*scenarios.probabilities, np.ones(len(states)))
    returns = (*scenarios.returns, np.zeros((len(states), columns)))
    return replace(scenarios, probabilities=probabilities, returns=returns, markov=markov, lengths=None)


def add_horizon(block: Any, problem: Problem, arriving: Sequence[State]) -> None:
    """Give a block the states that arrive at the horizon, each of which stays as it is.

    `arriving` are the last decision's states. The arguments of utility terms do not arrive, and are left out.
    """
    block.holding_before, block.holding = pyo.Var(block.assets), pyo.Var(block.assets)
    block.cash_before, block.cash, block.wealth = pyo.Var(), pyo.Var(), pyo.Var()
    block.valuation = pyo.Constraint(expr=block.wealth == sum(block.holding_before.values()) + block.cash_before)
    others = [state for state in arriving if state.role not in (Role.MONEY, Role.ARGUMENT)]
    names = [state.name for state in others]
    block.state_before, block.state = pyo.Var(names), pyo.Var(names)

    variables = [(block.holding_before[asset], block.holding[asset]) for asset in problem.assets]
    variables += [(block.cash_before, block.cash), *((block.state_before[name], block.state[name]) for name in names)]
    pairs = zip(arriving, variables, strict=False)
    block.states = [State(state.name, before, after, state.initial, state.role) for state, (before, after) in pairs]
    block.nothing_is_traded = pyo.Constraint(
        range(len(variables)), rule=lambda _, k: variables[k][1] == variables[k][0]
    )
    block.carried = _Carried(
        {state.name: state.before for state in block.states if state.role in (Role.CARRIED, Role.PART)}
    )


class _Carried(dict[str, Any]):
    """The carried states by name, with a helpful error for an unknown name."""

    def __missing__(self, name: str) -> Any:
        known = nearest(str(name), self) if self else "declare it with stage.carry, in every period"
        raise ValueError(f"no edit carries a state '{name}'; {known}")
