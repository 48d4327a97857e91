"""How often today's trades break a rule in the coming period, under the distribution that the scenarios stand for.

The solver keeps a rule in every outcome of the scenarios. The distribution has outcomes beyond the worst of those.
"""

import numpy as np
import pandas as pd

from ...models.tolerances import RULE_TOLERANCE
from ...scenarios import Lattice, Tree
from ...scenarios.grid import Grid
from ...scenarios.own_outcomes import OwnOutcomes, process_of
from ..lp.compiled import Compiled
from ..portfolio.outcome_rules import OutcomeRules
from ..portfolio.steering import LATER_RULES
from ..values.cut_table import height
from ..values.value_function import ValueFunction

_DRAWS, _MOST_NUMBERS = 50_000, 2_000_000  # draws × columns
_STREAM = 4  # of random numbers


def todays_risks(
    model: Compiled, stated: Tree | Lattice, decision: np.ndarray, function: ValueFunction
) -> pd.DataFrame:
    """Return, by rule, the `chance` that a decision, (1, columns), breaks it, and the mean money `missed` if it does.

    On a lattice, the row "later rules" has the chance of arriving where no policy can assure all later rules.
    """
    process, columns, rows = process_of(stated), [*stated.assets, *stated.series], {}
    has_boundary = not model.lists_every_node and model.data.has_edits and function.feasibility[1].size
    if (model.sees_outcomes or has_boundary) and not isinstance(process, OwnOutcomes):
        drawn = process.draw(min(_DRAWS, _MOST_NUMBERS // len(columns)), 1, np.random.default_rng([0, _STREAM]))
        returns, stage = drawn.with_columns(columns).returns[:, 0], model.stages[0]
        rules = OutcomeRules(model, 0, model.markov_states[0], returns)
        for name, missed in rules.missed(stage, decision, returns).items():
            rows[name] = np.mean(missed > 0), model.problem.wealth * missed.sum() / max(np.count_nonzero(missed), 1)
        if has_boundary:
            markov, states = (
                np.full(len(returns), model.chain.today),
                model.dynamics.arrive(decision[:, stage.after], returns, 1),
            )
            if (grid := Grid.of(model.lattice.markov)) and drawn.predictors is not None:
                markov = grid.nearest(drawn.predictors[:, 1], model.chain.states(1))
            inside = height(function.feasibility[1].lowest(markov, states).coefficients, states)
            rows[LATER_RULES] = np.mean(inside < -RULE_TOLERANCE), np.nan
    return pd.DataFrame.from_dict(rows, orient="index", columns=["chance", "missed"], dtype=float).rename_axis("rule")
