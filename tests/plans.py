"""Each feature of a plan for a lifetime, on a lattice that is small enough for the separate model."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import hostile_plans
import numpy as np
from hedgetree.drivers import Options
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Lattice, MarkovStates
from hostile import Case, Rule

# The assets A and B, then the series bills, cpi, pay and wages.
OUTCOMES = np.array(
    [
        [0.30, 0.01, 0.03, 0.01, 30, 0.05],
        [-0.22, 0.08, 0.00, 0.04, 5, 0.06],
        [0.14, -0.03, 0.02, 0.03, 18, 0.00],
        [-0.30, 0.02, 0.01, 0.00, 2, 0.01],
        [0.25, 0.06, 0.04, 0.05, 12, 0.04],
    ]
)
LATTICE = Lattice(("A", "B"), (np.array([0.35, 0.25, 0.4]),) * 3, (OUTCOMES[:3],) * 3, hostile_plans.SERIES)
# The two states have unequally many outcomes, which are not listed in order.
REGIMES = dataclasses.replace(
    LATTICE,
    probabilities=(np.array([0.35, 0.25, 0.4, 0.45, 0.55])[[3, 0, 1, 4, 2]],) * 3,
    returns=(OUTCOMES[[3, 0, 1, 4, 2]],) * 3,
    markov=MarkovStates(("calm", "storm"), (np.array([[1, 1], [0, 0], [0, 1], [1, 0], [0, 0]]),) * 3, "calm"),
)


class Feature(NamedTuple):
    on: str | None  # the feature that it is added to
    changes: dict
    rule: Callable = lambda problem: Rule()


FEATURES = {
    "spending": Feature(None, {"of": "spending"}),
    "discount": Feature("spending", {"discount": 0.8}),
    "survival and a bequest": Feature("spending", {"discount": [0.95, 0.8, 0.5], "bequest": 2}),
    "floors and caps": Feature("spending", {}, lambda problem: hostile_plans.spending_limits(problem, 0.98, 1.0)),
    "discounted wealth": Feature(None, {"discount": [0.9, 0.7, 0.6]}),
    "random pay": Feature("spending", {"cash_flows": "pay"}),
    "random interest": Feature(None, {"risk_free": "bills"}),
    "random inflation": Feature("random pay", {"inflation": "cpi"}),
    "fixed inflation": Feature(None, {"inflation": 0.03}),
    "a liability": Feature("fixed inflation", {}, lambda problem: hostile_plans.liability(0.9)),
    "pay that is saved": Feature(None, {"cash_flows": "pay"}),
    "a benchmark": Feature("pay that is saved", {}, lambda problem: hostile_plans.benchmark(0.95)),
    "max_cvar": Feature(None, {}, lambda problem: hostile_plans.max_cvar(0.3, 0.03)),
    "min_final_wealth": Feature(None, {}, lambda problem: hostile_plans.min_final_wealth(problem, 1.0)),
    "Markov states": Feature(None, {"scenarios": REGIMES}),
    "all": Feature(
        "random inflation",
        {"scenarios": REGIMES, "risk_free": "bills", "discount": [0.95, 0.8, 0.5], "bequest": 2},
        lambda problem: hostile_plans.max_cvar(0.3, 0.06),
    ),
}


def case_with(name, options=None):
    """With None, the problem that has none of the features."""
    if name is None:
        given = {"holdings": {"A": 30, "B": 50}, "cash": 20, "buy_cost": 0.005, "sell_cost": 0.01, "risk_free": 0.04}
        problem, rule = Problem(scenarios=LATTICE, utility=PowerUtility(3), period="year", **given), Rule()
    else:
        problem = dataclasses.replace(case_with(FEATURES[name].on).problem, **FEATURES[name].changes)
        rule = FEATURES[name].rule(problem)
    problem = dataclasses.replace(problem, edits=[rule.edit] if rule.edit else [])
    return Case(str(name), problem, problem.utility, rule, options or Options(), None)
