"""What a policy leads to, as tables in money."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...models.dynamics import Role
from ...models.problem import times_of
from ...models.tolerances import FINAL_CHECK_TOLERANCE, LOOSE_LP_TOLERANCE, ZERO
from ...scenarios import Lattice, Tree
from ...scenarios.errors import warn
from ...scenarios.lattice import chain_of
from ..adp.passes import Simulation
from ..lp.compiled import Compiled
from ..portfolio.never_trading import MOST_PATHS, PATHS_IN_HASTE, Estimate, never_trading
from ..runtime.ranks import Communicator
from ..runtime.records import groups_of
from ..simulation.paths import all_outcomes
from ..simulation.simulator import Visits, money_on_arrival
from ..simulation.valuation import chance_of_breaking, outputs_of
from ..values.value_function import ValueFunction
from .brackets import Brackets
from .todays_risks import todays_risks

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
PLAIN_TAIL = 0.05  # the share of final wealth whose mean is shown beside a nested value


@dataclass(frozen=True, eq=False)
class Outlook:
    """The outlook gives the range of wealth, spending and weights that a policy leads to.

    A *range* has a row for each date: the mean, then the 5%, 25%, 50%, 75% and 95% quantiles.
    """

    wealth: pd.DataFrame  # the range of money before trading
    weights: pd.DataFrame  # mean weights after trading, by date
    final_wealth: pd.Series  # probabilities, indexed by money
    spending: pd.DataFrame | None  # its range, in money
    carried: dict[str, pd.DataFrame]  # the range of each state that edits carry, after the decision, in their units
    money_states: frozenset[str]  # those of them that grow or are paid into, and so are multiples of initial wealth
    weights_by_state: pd.DataFrame | None  # by Markov state: its share of the `decisions`, and their mean weights
    below_goal: float | None  # the chance that final wealth is less than the problem's goal
    broken: float  # the chance of a state from which the policy cannot keep the rules; simulation may find one
    never_trading: Estimate | None  # the certainty equivalent of today's holdings, left alone
    outputs: dict[str, pd.DataFrame]  # the range of each output that edits report, at the dates that have the output
    money_outputs: frozenset[str]  # the names of the outputs that are money
    times: pd.Series  # by date, the time from today in units of the problem's `period`
    weights_by_predictor: dict[str, pd.DataFrame]  # for each predictor, the mean weights at each of its values
    todays_risks: pd.DataFrame  # by rule, the `chance` that today's trades break it, and the money then `missed`
    income_by_rate: pd.DataFrame | None  # with tax: by date, the mean ordinary income that is taxed at each rate
    marginal_rate: pd.DataFrame | None  # with tax: the range of the rate on the last unit of that income

    @property
    def warnings(self) -> list[str]:
        if not self.broken:
            return []
        return [
            f"in simulation, with a chance of {100 * self.broken:.2g}%, the policy came to holdings from which "
            "it could not keep every rule; resume with a smaller gap, or with more paths"
        ]

    def __getitem__(self, place: int) -> pd.DataFrame | pd.Series:
        """Let programs unpack the first three fields, as from a tuple."""
        return (self.wealth, self.weights, self.final_wealth)[place]


def mean_of_the_tail(final_wealth: pd.Series) -> float:
    """Return the mean of the worst `PLAIN_TAIL` of a distribution, given as probabilities by money."""
    rising = final_wealth.sort_index()
    in_tail = np.diff(np.minimum(rising.to_numpy().cumsum(), PLAIN_TAIL), prepend=0)
    return float(in_tail @ rising.index.to_numpy() / PLAIN_TAIL)


class OutlookMaker:
    """Makes an outlook when it is first asked for, since simulating a large lattice's policy takes a while."""

    def __init__(
        self, function: ValueFunction, model: Compiled, stated: Tree | Lattice, simulation: Simulation, in_haste: bool
    ) -> None:
        """`stated` are the scenarios as the user gave them, which a method may have expanded to a tree."""
        self._function, self._model, self._stated, self._simulation = function, model, stated, simulation
        self._untraded_paths = PATHS_IN_HASTE if in_haste else MOST_PATHS
        self._outlook: Outlook | None = None

    def __call__(self, ranks: Communicator | None = None) -> Outlook:
        """Return the outlook. If it is not made yet, these ranks make it together, or else this process does."""
        if self._outlook is None:
            self._outlook = self._make(self._simulation(ranks or Communicator()))
            for warning in self._outlook.warnings:
                warn(warning)
        return self._outlook

    def _make(self, with_horizon: list[Visits]) -> Outlook:
        """Make the tables from a policy's visits, the last of which may be to a block at the horizon."""
        problem, dynamics = self._model.problem, self._model.dynamics
        visits = with_horizon[: problem.periods]
        today = np.ones(1), np.ones(1)
        wealth = [today, *(self._wealth_at(date, earlier) for date, earlier in enumerate(visits, 1))]
        final = pd.Series(wealth[-1][1], problem.wealth * wealth[-1][0])
        below_goal = None
        if problem.goal is not None:
            is_below = final.index < problem.goal - FINAL_CHECK_TOLERANCE * problem.wealth
            below_goal = min(float(final[is_below].sum()), 1.0)

        def range_of(state: int) -> pd.DataFrame:
            return _range((visited.after[:, state], visited.weight) for visited in visits)

        added = [state for states in dynamics.added for state in states if state.role is Role.CARRIED]
        income_by_rate, marginal_rate = self._brackets(visits) if problem.tax else (None, None)
        return Outlook(
            wealth=problem.wealth * _range(wealth),
            weights=pd.DataFrame([self._mean_weights(v.after, v.weight) for v in visits]).rename_axis("period"),
            final_wealth=final,
            spending=problem.wealth * range_of(dynamics.consumed.start) if self._model.objective.spends else None,
            carried={dynamics.names[k]: range_of(k) for k, role in enumerate(dynamics.roles) if role is Role.CARRIED},
            money_states=frozenset(state.name for state in added if state.growth or state.flow or state.nominal),
            weights_by_state=(by_state := self._weights_by_state(visits)),
            below_goal=below_goal,
            broken=chance_of_breaking(with_horizon),
            never_trading=never_trading(self._model, visits, self._untraded_paths),
            outputs=self._outputs(with_horizon),
            money_outputs=frozenset(name for name, is_money in self._model.outputs.items() if is_money),
            times=pd.Series(times_of(problem), name="time").rename_axis("period"),
            weights_by_predictor=self._weights_by_predictor(by_state),
            todays_risks=todays_risks(self._model, self._stated, visits[0].decisions, self._function),
            income_by_rate=income_by_rate,
            marginal_rate=marginal_rate,
        )

    def _brackets(self, visits: list[Visits]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the outlook's `income_by_rate` and `marginal_rate`."""
        by_date = [(Brackets.of(self._model, date, visited), visited.weight) for date, visited in enumerate(visits)]
        means = pd.DataFrame([weight @ brackets.income for brackets, weight in by_date]).fillna(0).sort_index(axis=1)
        return means.rename_axis("period"), _range((brackets.marginal_rate, weight) for brackets, weight in by_date)

    def _weights_by_predictor(self, by_state: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
        """Average the weights over the Markov states that have the same value of a predictor."""
        markov, tables = getattr(self._stated, "markov", None), dict[str, pd.DataFrame]()
        if markov is None or by_state is None:
            return tables
        share, weights = by_state.iloc[:, 0], by_state.iloc[:, 1:]
        for name, values in (markov.predictors or {}).items():
            value = pd.Series(values, markov.names, name=name)[by_state.index]
            tables[name] = weights.mul(share, axis=0).groupby(value).sum().div(share.groupby(value).sum(), axis=0)
        return tables

    def _outputs(self, visits: list[Visits]) -> dict[str, pd.DataFrame]:
        """Return the range of each output. A ratio's range is over the nodes at which its divisor is not 0."""
        by_date, ranges = [outputs_of(self._model, *pair) for pair in enumerate(visits)], {}
        for name in self._model.outputs:
            samples = {}
            for date, (outputs, visited) in enumerate(zip(by_date, visits, strict=True)):
                if name in outputs and (is_known := ~np.isnan(outputs[name]) & (visited.weight > 0)).any():
                    samples[date] = outputs[name][is_known], visited.weight[is_known] / visited.weight[is_known].sum()
            ranges[name] = _range(samples.values()).set_axis(pd.Index(list(samples), int, name="period"))
        return ranges

    def _wealth_at(self, date: int, earlier: Visits) -> tuple[np.ndarray, np.ndarray]:
        """Return the wealth at a date in every outcome of the `earlier` visits, and the probability of each amount."""
        nodes = all_outcomes(self._model, date, earlier)
        return money_on_arrival(self._model, date, earlier, nodes)[nodes.weight > 0], nodes.weight[nodes.weight > 0]

    def _mean_weights(self, after: np.ndarray, probability: np.ndarray) -> pd.Series:
        """Return the mean weights of the decisions that leave any money. If no decision does, all weights are 0."""
        dynamics = self._model.dynamics
        names, total = dynamics.names[dynamics.money], dynamics.total_money(after)
        is_solvent = total > LOOSE_LP_TOLERANCE * dynamics.total_consumed(after) + ZERO
        if not is_solvent.any():
            return pd.Series(0.0, names)
        shares = after[is_solvent, dynamics.money] / total[is_solvent, None]
        return pd.Series(probability[is_solvent] @ shares / probability[is_solvent].sum(), names)

    def _weights_by_state(self, visits: list[Visits]) -> pd.DataFrame | None:
        """Return each Markov state's share of all decisions, and the mean weights of its decisions."""
        if not isinstance(lattice := self._stated, Lattice) or lattice.markov is None:
            return None
        chain, markov = chain_of(lattice), [visited.row for visited in visits]
        if self._model.lists_every_node:  # the lattice was expanded, so the rows are nodes
            markov = chain.states_by_date(lattice.periods - 1)
        after, probability = np.vstack([v.after for v in visits]), np.concatenate([v.weight for v in visits])
        rows = {}
        for state, nodes in groups_of(np.concatenate(markov)):
            share = probability[nodes].sum() / lattice.periods
            rows[chain.names[state]] = [share, *self._mean_weights(after[nodes], probability[nodes])]
        columns = ["decisions", *lattice.assets, "cash"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("state")


def _range(by_date: Iterable[tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """Return the mean and the quantiles at each date, from some values and their probabilities."""
    rows = [
        [probability @ values, *np.quantile(values, QUANTILES, weights=probability, method="inverted_cdf")]
        for values, probability in by_date
    ]
    return pd.DataFrame(rows, columns=["mean", *(f"{q:.0%}" for q in QUANTILES)]).rename_axis("period")
