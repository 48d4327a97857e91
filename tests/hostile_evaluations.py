"""The hostile problems under `evaluate`, some of them on lattices from an autoregression or with coverage.

Along all of a problem's own paths, the evaluated policy must be worth what the solve said, and no rival that keeps the
rules may beat the proved bound. Along far wilder paths, every rule must go on to the end.
"""

import dataclasses

import hostile
import hostile_accounts
import hostile_models
import hostile_plans
import numpy as np
import pandas as pd
from hedgetree.drivers import Infeasible, evaluate
from hedgetree.models import MeanCVaR
from hedgetree.models.data import ProblemData
from hedgetree.models.problem import lengths_of
from hedgetree.scenarios import Assumptions, Autoregression, Lattice
from hedgetree.scenarios.lattice import chain_of

MOST_LISTED = 300  # paths


def modelled_scenarios(random, problem):
    """Scenarios with the problem's assets and series, from an autoregression or with coverage."""
    assets, periods, seed = problem.assets, min(problem.periods, 2), int(random.integers(100))
    lengths, coverage = random.integers(1, 4, periods).tolist(), random.choice([None, 0.9, 0.99])
    means = {asset: random.normal(0.04, 0.03) for asset in assets} | {"bills": 0.02, "cpi": 0.03, "wages": 0.03}
    risks = {asset: random.uniform(0.02, 0.3) for asset in assets} | {"bills": 0, "cpi": 0.02, "wages": 0, "pay": 0}
    pay, series = {"pay": 0.05 * problem.wealth}, hostile_plans.SERIES
    if random.random() < 0.3:
        market = Assumptions(means, risks, 0.2, period="year", series=series, amounts=pay)
        return market.tree([5, 3][:periods], seed, lengths, coverage or 0.95)
    predictor = str(random.choice(["dy", "cpi"]))
    slopes = {assets[0]: {predictor: random.choice([0.1, -1])}, predictor: {predictor: random.choice([0, 0.6, 1])}}
    today, correlations = {predictor: random.choice([0, 0.05])}, {assets[0]: {predictor: random.choice([0, -0.9, -1])}}
    stated = {predictor: 0} | means | pay, slopes, {predictor: 0.1} | risks, correlations
    market = Autoregression(today, *stated, period="year", series=series, amounts=["pay"])
    return market.lattice(periods, 4, seed, lengths, coverage if periods == 1 else None, states=3)


def draw(seed, solver="highs"):
    random, family = (
        np.random.default_rng([seed, 23]),
        (hostile, hostile_plans, hostile_models, hostile_models)[seed % 4],
    )
    family = hostile_accounts if seed % 8 == 4 else family
    case = family.draw(50_000 + seed, solver)._replace(earlier=None)
    if seed % 4 < 3:
        return case
    scenarios = modelled_scenarios(random, case.problem)
    design = case.design._replace(caps=case.design.caps and case.design.caps[: scenarios.periods])
    problem = dataclasses.replace(
        case.problem, scenarios=scenarios, lengths=scenarios.lengths, **hostile_models.as_edits(design)
    )
    options = dataclasses.replace(case.options, hedged_periods=1)
    return case._replace(label=f"{case.label}, on {scenarios}", problem=problem, design=design, options=options)


def as_table(scenarios, returns, states=None):
    """`states` are (paths, periods + 1) numbers."""
    index = pd.MultiIndex.from_product([range(len(returns)), range(1, scenarios.periods + 1)], names=["path", "period"])
    table = pd.DataFrame(returns.reshape(len(index), -1), index, [*scenarios.assets, *scenarios.series])
    if states is None:
        return table
    if scenarios.markov.predictors:
        ends = {name: np.array(values)[states[:, 1:]].ravel() for name, values in scenarios.markov.predictors.items()}
        table = table.assign(**{name: values for name, values in ends.items() if name not in table})
    names = np.array(scenarios.markov.names)
    return table.assign(state=names[states[:, :-1]].ravel(), next_state=names[states[:, 1:]].ravel())


def own_paths(scenarios):
    """The returns, any Markov states, and the probabilities of all paths."""
    tree, states = scenarios.expand(), None
    nodes = tree.paths(tree.periods)
    if isinstance(scenarios, Lattice) and scenarios.markov:
        states = np.concatenate(chain_of(scenarios).states_by_date(tree.periods))[nodes]
    return tree.returns[nodes[:, 1:]], states, tree.reach[nodes[:, -1]]


def check(case):
    """Raises if an evaluation is wrong. Returns None if the problem is infeasible, and otherwise 0."""
    problem, scenarios = case.problem, case.problem.scenarios
    if scenarios.lengths is not None:  # these scenarios are new, so the solve is checked too
        hostile_models.check(case)
    try:
        result = hostile.run(case)
    except Infeasible:
        return None
    if 2 <= scenarios.count <= MOST_LISTED:
        returns, states, probability = own_paths(scenarios)
    else:
        returns, states, probability = scenarios.sample(12), None, None
    # The lattice rounds a predictor to its grid. If that is a series too, a table of paths has it unrounded.
    predictors = getattr(getattr(scenarios, "markov", None), "predictors", None) or ()
    if probability is not None and not set(predictors) & set(scenarios.series):
        judged = evaluate(problem, result=result, paths=as_table(scenarios, returns, states))
        assert judged.table.loc["hedgetree", "broken"] == 0, f"it breaks a rule on its own paths: {judged.breaks}"
        if result.status == "converged" and not isinstance(problem.utility, MeanCVaR):
            check_values(result, judged, probability)
    if states is not None or not getattr(scenarios, "markov", None):
        picked = np.random.default_rng(0).integers(len(returns), size=12)
        wild = returns[picked]
        wild[..., : len(problem.assets)] = np.maximum(3 * wild[..., : len(problem.assets)] - 0.1, -1)
        judged = evaluate(
            problem, result=result, paths=as_table(scenarios, wild, None if states is None else states[picked])
        )
        assert np.isfinite(judged.paths["wealth"]).all() and judged.table["broken"].between(0, 1).all()
        assert judged.paths["time"].max() == lengths_of(problem).sum()
    return 0.0


def check_values(result, judged, probability):
    by_rule = judged.paths["objective"].dropna().groupby("rule", sort=False).apply(lambda each: probability @ each)
    equivalent, target, slack = result.certainty_equivalent, result.options.gap_bp, 1e-4
    if equivalent is not None:  # the slack is a basis point of it, in the objective
        slack *= ProblemData.of(result.problem).objective.measure.objective(equivalent)[1] * abs(equivalent)
    if result.gap_bp > 0.01:  # this also holds where edits add terms
        slack = abs(result.objective - result.bound) / result.gap_bp
    assert by_rule["hedgetree"] >= result.objective - (1 + 2 * target) * slack, f"{by_rule['hedgetree']} is too low"
    for name, value in by_rule.drop(judged.breaks.index.unique("rule")).items():
        assert value <= result.bound + slack / 10, f"{name} has {value}, which is above the bound {result.bound}"
