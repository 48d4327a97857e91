"""An edit that reads the outcomes gives each node its own rule, whether it is run for each node or once for many."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hedgetree.drivers.portfolio.compiling import compile_problem
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import Assumptions, InputError

TREE = Assumptions({"A": 0.07, "B": 0.03}, {"A": 0.2, "B": 0.05}, 0.1, period="year").tree([40, 5], seed=3)
FIRST_RETURNS = TREE.returns[TREE.level(2)[::5], 0]  # of A, in the first outcome after each node of date 1


def caught(x):
    try:
        return 2 + (x > 0.05)
    except TypeError:
        return 7


def compiled(coefficient_of):
    calls = []

    def edit(stage):
        calls.append(stage.period)
        coefficient = coefficient_of(stage.outcomes[0].returns["A"])
        stage.rule = pyo.Constraint(expr=coefficient * stage.holding["A"] <= 9 + coefficient)

    problem = Problem(scenarios=TREE, utility=PowerUtility(3), holdings=1.0, period="year", edits=[edit])
    return compile_problem(problem), calls.count(1)


@pytest.mark.parametrize(
    ("coefficient_of", "is_run_once"),
    [
        (lambda x: 2 + x, True),
        (lambda x: 3 - np.float64(0.5) * abs(-x) / (2 + x) ** 2 + 2**x, True),
        (lambda x: 2 + max(x, -1), True),  # every node takes the same branch
        (lambda x: 2 + max(x, 0.05), False),
        (lambda x: 2 if x > 0.05 else 3, False),
        (math.exp, False),
        (np.exp, False),
        (lambda x: 2 + round(x, 1), False),
        (lambda x: 2 + pyo.value(x), True),
        (lambda x: 2 + x if isinstance(x, float) else 5, False),
        (lambda x: {FIRST_RETURNS[20]: 2}.get(x, 3), False),
        (lambda x: 2 + (x == FIRST_RETURNS[20]), False),
        (caught, False),
    ],
)
def test_each_node_gets_its_own_numbers(coefficient_of, is_run_once):
    model, calls = compiled(coefficient_of)
    for node, first_return in enumerate(FIRST_RETURNS.tolist()):
        stage, expected = model.variants[1][node], coefficient_of(first_return)
        row, column = stage.row_names.tolist().index("rule"), stage.column_names.tolist().index("holding[A]")
        assert (stage.matrix[row, column], stage.row_upper[row]) == pytest.approx((expected, 9 + expected), rel=1e-13)
    assert (calls < 10) == is_run_once


def test_a_fault_at_one_node_among_many_is_reported():
    with pytest.raises(InputError, match=r"test_node_stages.py, line \d+: ZeroDivisionError"):
        compiled(lambda x: 1 / (x - float(FIRST_RETURNS[20])))


def test_a_state_that_is_unbounded_at_one_node_alone_is_found():
    def edit(stage):
        stage.cash.domain = pyo.Reals
        is_limited = stage.outcomes[0].returns["A"] != FIRST_RETURNS[20]
        stage.rule = pyo.Constraint(expr=stage.cash >= (-1 if is_limited else -np.inf))

    model = compile_problem(Problem(scenarios=TREE, utility=PowerUtility(3), holdings=1.0, period="year", edits=[edit]))
    assert [stage.bounded.all() for stage in model.stages] == [True, False]
