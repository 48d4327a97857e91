"""How far today's weights move between seeds, for 15 stocks over 6 months, by the way that outcomes are drawn."""

import dataclasses
import itertools
import time

import instances
import numpy as np
from hedgetree.drivers import Options, solve
from hedgetree.scenarios import Lattice, ReturnModel, example_prices, period_returns

HISTORY = period_returns(example_prices()).iloc[:, :15]


def unmatched(seed: int) -> Lattice:
    draws = HISTORY.to_numpy()[np.random.default_rng(seed).integers(len(HISTORY), size=(6, 100))]
    return Lattice(tuple(HISTORY), (np.full(100, 0.01),) * 6, tuple(draws))


WAYS = {
    "the whole history (default)": lambda seed: ReturnModel(HISTORY).lattice(6, seed=seed),
    "100 outcomes, moments matched": lambda seed: ReturnModel(HISTORY).lattice(6, 100, seed),
    "600 Student t outcomes, moments matched": lambda seed: ReturnModel(HISTORY, model="student").lattice(6, seed=seed),
    "100 outcomes, plain sampling": unmatched,
}

if __name__ == "__main__":
    problem = instances.make("stocks:15,6,1", None)
    for way, draw in WAYS.items():
        began = time.perf_counter()
        money = [solve(dataclasses.replace(problem, scenarios=draw(s)), Options(seed=s)).first_stage for s in range(6)]
        distance = np.mean([(a / a.sum() - b / b.sum()).abs().sum() for a, b in itertools.combinations(money, 2)])
        print(f"| {way} | {distance:.3f} | {(time.perf_counter() - began) / 6:.1f} s |")
