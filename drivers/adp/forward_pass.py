"""SDDP's forward pass: the policy that a lattice's cuts define, in the form that the simulator follows."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ...models.tolerances import ON_THE_FLOOR, ROUGH_TOLERANCE, RULE_TOLERANCE
from ..runtime.ranks import Communicator
from ..runtime.records import join, take
from ..simulation.plan import Plan
from ..simulation.simulator import Decide, Nodes, Visits
from ..stage_problems.stage_solver import StageSolver, StageSolvers
from ..values.cut_table import height


def tolerances(weight: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the tolerance for nodes of these weights. A node with no weight only shows whether a rule breaks."""
    return np.where(weight > 0, tolerance, max(tolerance, ROUGH_TOLERANCE))


class ForwardPass:
    """The policy that makes a given decision today, and later solves each stage problem against the present cuts.

    Each visit records its *Bellman residual*: the utility by which the cuts of its date overrate the decision there.

    Attributes:
        amount, point: What the cuts promise for today's decision. Residuals are utility that is scaled at that point.
    """

    def __init__(self, solvers: StageSolvers, today: Plan, tolerance: float, margin: float) -> None:
        self._function, self._model, self._solvers = solvers.function, solvers.function.model, solvers
        self._today, self._tolerance, self._margin = today, tolerance, margin
        solver = solvers[0, self._model.chain.today]
        self._after_today = future = solver.future.at(self._model.row[:1], today.after)
        self.amount, self.point = solver.amount_of(today.decisions[0], future)[0], future.point[0]

    def decide(self, date: int, nodes: Nodes) -> Visits:
        """Decide at some nodes of a date, on this rank alone."""
        if date == 0:
            future = self._after_today
            importance = self._solvers[0, self._model.chain.today].future.as_chances(nodes.row, future.importance)
            visits = Visits.at(nodes, self._today.after, self._today.decisions[0])
            return visits._replace(broken=future.shortfall > RULE_TOLERANCE, importance=importance)
        groups = self._solvers.by_solver(date, nodes.row)
        visits = join([self._decide_by(solver, take(nodes, members)) for solver, members in groups])
        return take(visits, np.argsort(np.concatenate([members for _, members in groups])))

    def shared_among(self, ranks: Communicator, gather: Callable | None = None) -> Decide:
        """Return the same policy with each date's nodes split among ranks.

        `gather` may stand in for that of `ranks`.
        """

        def decide_together(date: int, nodes: Nodes) -> Visits:
            if date == 0:
                return self.decide(date, nodes)
            local = np.array_split(np.arange(len(nodes.weight)), ranks.size)[ranks.rank]
            work = partial(self.decide, date, take(nodes, local)) if len(local) else lambda: None
            return join([part for part in (gather or ranks.gather)(work) if part is not None])

        return decide_together

    def _decide_by(self, solver: StageSolver, nodes: Nodes) -> Visits:
        """Decide at some nodes that all have the same solver."""
        date, curve, states = solver.future.period, self._model.curve, nodes.before
        found, is_broken = solver.carry_out(nodes.row, states, tolerances(nodes.weight, self._tolerance), self._margin)
        solver.warm_starts = solver.warm_starts.with_visits(nodes.row, solver.decided(found))

        cuts = self._function.tables[date].lowest(nodes.row, states)
        promised = height(cuts.coefficients, states)
        promised_at = np.maximum(self._function.points(cuts, promised), curve.floor + ON_THE_FLOOR)
        delivered = curve.tangent(found.amount, found.point, self.point)
        residual = curve.tangent(promised, promised_at, self.point) - delivered
        residual = np.where(is_broken, 0, self._model.objective.remaining[date] * residual)
        importance = solver.future.as_chances(nodes.row, found.importance)
        return Visits(*nodes, found.columns[:, solver.stage.after], found.columns, is_broken, residual, importance)
