"""What a policy leads to, as tables in money."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...scenarios import Lattice, Tree
from ...scenarios.chain import Chain
from ...scenarios.errors import warn
from ..adp.distributions import Distribution, Distributions
from ..lp.compiled import Compiled
from ..portfolio.never_trading import MOST_PATHS, PATHS_IN_HASTE, Estimate, never_trading
from ..runtime.ranks import Communicator

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, eq=False)
class Outlook:
    """A *range* has a row for each date: the mean, then the 5%, 25%, 50%, 75% and 95% quantiles."""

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

    @property
    def warnings(self) -> list[str]:
        if not self.broken:
            return []
        return [
            f"in simulation, with a chance of {100 * self.broken:.2g}%, the policy came to holdings from which "
            "it could not keep every rule; resume with a smaller gap, or with more paths"
        ]

    def __getitem__(self, place: int) -> pd.DataFrame | pd.Series:
        """Programs may unpack the first three."""
        return (self.wealth, self.weights, self.final_wealth)[place]


class OutlookMaker:
    """On a large lattice the policy must be simulated, which takes a while. So that waits until it is asked for."""

    def __init__(
        self, model: Compiled, stated: Tree | Lattice, find: Callable[[Communicator], Distributions], in_haste: bool
    ) -> None:
        """`stated` are the scenarios as the user gave them, which a method may have expanded to a tree."""
        self._model, self._stated, self._find = model, stated, find
        self._untraded_paths = PATHS_IN_HASTE if in_haste else MOST_PATHS
        self._outlook: Outlook | None = None

    def __call__(self, ranks: Communicator | None = None) -> Outlook:
        """By these ranks together, or else by this process alone."""
        if self._outlook is None:
            self._outlook = self._make(self._find(ranks or Communicator()))
            for warning in self._outlook.warnings:
                warn(warning)
        return self._outlook

    def _make(self, distributions: Distributions) -> Outlook:
        problem, dynamics, after = self._model.problem, self._model.dynamics, distributions.after
        final_wealth, probability = distributions.wealth[-1]
        final = pd.Series(probability, problem.wealth * final_wealth)

        def range_of(state: int) -> pd.DataFrame:
            return _range([(states[:, state], chances) for states, chances in after])

        own_states = [k for k in range(dynamics.first_carried, len(dynamics.names)) if not dynamics.worth[k]]
        return Outlook(
            wealth=problem.wealth * _range(distributions.wealth),
            weights=pd.DataFrame([self._mean_weights(*own) for own in after]).rename_axis("period"),
            final_wealth=final,
            spending=None if dynamics.spending is None else problem.wealth * range_of(dynamics.spending),
            carried={dynamics.names[state]: range_of(state) for state in own_states},
            money_states=frozenset(s.name for own in dynamics.added for s in own if s.growth or s.flow or s.nominal),
            weights_by_state=self._weights_by_state(distributions),
            below_goal=None if problem.goal is None else _chance_below(final, problem.goal - 1e-6 * problem.wealth),
            broken=distributions.broken,
            never_trading=never_trading(self._model, distributions, self._untraded_paths),
        )

    def _mean_weights(self, states: np.ndarray, probability: np.ndarray) -> pd.Series:
        """Of the decisions that leave any money. If none does, they are all 0."""
        dynamics = self._model.dynamics
        names, total = dynamics.names[: dynamics.cash + 1], dynamics.wealth(states)
        solvent = total > 1e-7 * dynamics.spent(states) + 1e-12
        if not solvent.any():
            return pd.Series(0.0, names)
        shares = states[solvent, : len(names)] / total[solvent, None]
        return pd.Series(probability[solvent] @ shares / probability[solvent].sum(), names)

    def _weights_by_state(self, distributions: Distributions) -> pd.DataFrame | None:
        if not isinstance(lattice := self._stated, Lattice) or lattice.markov is None:
            return None
        chain = Chain(lattice.probabilities, lattice.markov)
        markov = np.concatenate(distributions.markov or chain.states_by_date(lattice.periods - 1))
        states, probability = map(np.concatenate, zip(*distributions.after, strict=True))
        rows = {
            chain.names[state]: [
                probability[own].sum() / lattice.periods,
                *self._mean_weights(states[own], probability[own]),
            ]
            for state in range(chain.count)
            if (own := markov == state).any()
        }
        columns = ["decisions", *lattice.assets, "cash"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("state")


def _range(by_date: Sequence[Distribution]) -> pd.DataFrame:
    rows = [
        [probability @ values, *np.quantile(values, QUANTILES, weights=probability, method="inverted_cdf")]
        for values, probability in by_date
    ]
    return pd.DataFrame(rows, columns=["mean", *(f"{q:.0%}" for q in QUANTILES)]).rename_axis("period")


def _chance_below(probabilities: pd.Series, amount: float) -> float:
    return min(float(probabilities[probabilities.index < amount].sum()), 1.0)
