"""The hostile models of `hostile_models` under nested risk. `combine` states the recursion again, in cvxpy."""

import contextlib
import dataclasses
from functools import partial

import cvxpy as cp
import hostile
import hostile_models
import numpy as np
import reference
import scipy.sparse as sparse
from hedgetree.drivers import Infeasible
from hedgetree.drivers.adp import lattice_passes
from hedgetree.models import NestedCVaR, NestedEntropic, RiskMeasure
from scipy.special import logsumexp


class OwnCVaR(RiskMeasure):
    """A user's own measure, which is `NestedCVaR(0.5, 1 / 3)` in other words."""

    weight, tail = 0.5, 1 / 3

    def gain(self, excess, period):
        return np.minimum(2 * excess, excess / 2)

    def slope(self, excess, period):
        return np.where(excess > 0, 0.5, 2.0)


def by_decision(data, value):
    return np.broadcast_to(value, data.periods)[data.depth[: data.decisions]]


def of_outcomes(risk, data, node, values, chances):
    """The measure by its usual definition, with no threshold."""
    if isinstance(risk, NestedEntropic):
        aversion = by_decision(data, risk.aversion)[node]
        return -logsumexp(-aversion * values, b=chances) / aversion
    weight, tail, order = by_decision(data, risk.weight)[node], by_decision(data, risk.tail)[node], values.argsort()
    in_tail = np.diff(np.minimum(np.r_[0, chances[order].cumsum()], tail))
    return (1 - weight) * chances @ values + weight * in_tail @ values[order] / tail


def combine(risk, data, parts, rules):
    payoffs, count, parent = cp.multiply(1 / data.reach, parts), data.decisions, data.tree.parent
    chances = data.reach / np.r_[1, data.reach[parent[1:]]]
    if not parts.variables():
        values = payoffs.value.copy()
        for node in reversed(range(count)):
            children = np.flatnonzero(parent == node)
            values[node] += of_outcomes(risk, data, node, values[children], chances[children])
        return cp.Constant(values[0])
    values, threshold = cp.Variable(len(parent)), cp.Variable(count)
    mean = sparse.csr_array((chances[1:], (parent[1:], np.arange(len(parent) - 1))))
    excess = values[1:] - threshold[parent[1:]]
    if isinstance(risk, NestedEntropic):
        rules.append(mean @ cp.exp(-cp.multiply(by_decision(data, risk.aversion)[parent[1:]], excess)) <= 1)
        later = threshold
    else:
        weight, tail = by_decision(data, risk.weight), by_decision(data, risk.tail)
        in_tail = threshold - cp.multiply(1 / tail, mean @ cp.neg(excess))
        later = cp.multiply(1 - weight, mean @ values[1:]) + cp.multiply(weight, in_tail)
    rules.append(values <= payoffs + cp.hstack([later, np.zeros(len(parent) - count)]))
    return values[0]


@contextlib.contextmanager
def as_if_large():
    """Have small lattices valued by hulls, as large ones are, so that cvxpy can check those proofs."""
    limit, lattice_passes._SMALL = lattice_passes._SMALL, 0
    try:
        yield
    finally:
        lattice_passes._SMALL = limit


def check(case):
    """Raises if the answer is wrong. Returns None if the problem is infeasible, and otherwise 0."""
    if abs((best := hostile_models.optimum(case)) or 0) > 1e6:  # Clarabel's "optima" then differ by tens of percent
        raise reference.NoReference
    if "by hulls" not in case.label:
        return hostile_models.check(case, optimum=lambda case: best)
    try:
        with as_if_large():
            result = hostile.run(case)
    except Infeasible:
        assert best is None, "it was called infeasible"
        return None
    assert best is not None, "it is infeasible"
    slack, replayed = 3e-6 * max(abs(best), 1), hostile_models.replay(case, result)
    assert result.bound >= best - slack, f"the bound {result.bound} is below the optimum {best}"
    assert replayed >= result.objective - slack, (
        f"the policy is worth {replayed}, and not the proved {result.objective}"
    )
    if result.status != "converged":
        raise hostile.Stalled
    assert -0.01 <= result.gap_bp <= case.options.gap_bp, f"the gap is {result.gap_bp}"
    return 0.0


def draw(seed, solver="highs"):
    """Nested risk takes no other solver than HiGHS."""
    case, random = hostile_models.draw(seed + 50_000), np.random.default_rng([seed, 25])
    periods = case.problem.periods

    def pick(*values):
        return random.choice(values, periods).tolist() if random.random() < 0.3 else float(random.choice(values))

    cvar = NestedCVaR(pick(0.1, 0.5, 0.9, 1), pick(0.01, 0.25, 0.5, 0.8))
    risk = [cvar, cvar, cvar, NestedEntropic(pick(0.1, 1, 5)), OwnCVaR()][random.integers(5)]
    is_tree = case.label.startswith("tree")
    method = "ph-adp" if case.options.method == "ph" else case.options.method
    options = dataclasses.replace(case.options, method=method, hedged_periods=1)
    hulls = ", by hulls" * (not is_tree and method != "ef" and random.random() < 0.6)
    options = dataclasses.replace(options, max_iterations=12 if method == "adp" else 60) if hulls else options
    label = (
        f"{case.label.rsplit(', ', 1)[0]}, {risk}, {method} with {options.value_function} to {options.gap_bp} bp{hulls}"
    )
    problem = dataclasses.replace(case.problem, risk=risk)
    return case._replace(label=label, problem=problem, options=options, combine=partial(combine, risk))
