"""Running the real command, and making small problems."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import ReturnModel, Tree, example_prices, period_returns

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
BIN = Path(sys.executable).parent
METHODS = ("ef", "ph", "ph-adp", "adp")
EXPECTED = pd.read_csv(CASES / "expected.csv", index_col=0)["certainty_equivalent"]
GRID_WEIGHTS = {  # today's optimal weights of the savers and retirees, and then of cash
    "saver-40": [1, 0, 0, 0],
    "saver-20-cautious": [1, 0, 0, 0],
    "retiree-30": [0.111, 0.082, 0.052, 0.755],
    "retiree-20": [0.161, 0.119, 0.075, 0.645],
}
HISTORY = period_returns(example_prices())
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def command(*arguments, ranks=1):
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks > 1 else []
    return [str(word) for word in (*launcher, BIN / "hedgetree", *arguments)]


def hedgetree(*arguments, ranks=1, status=0, **options):
    options = {"env": ENVIRONMENT, "stdin": subprocess.DEVNULL} | options
    done = subprocess.run(command(*arguments, ranks=ranks), capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def run_script(script, ranks=1, cwd=None):
    """In a process of its own, which can import the modules here. Returns what it printed."""
    launcher = [BIN / "mpiexec", "-n", str(ranks)] if ranks > 1 else []
    options = {"env": ENVIRONMENT | {"PYTHONPATH": str(ROOT / "tests")}, "stdin": subprocess.DEVNULL, "cwd": cwd}
    done = subprocess.run(
        [*launcher, sys.executable, "-c", script], capture_output=True, text=True, timeout=200, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_proves(result, best, slack=2e-7):
    """It converged, and the optimal certainty equivalent lies within its gap. The reference may err by `slack`."""
    assert result.status == "converged"
    assert 1 - slack <= best / result.certainty_equivalent <= 1 + result.gap_bp / 1e4 + slack


def started(*arguments, ranks, lines):
    """A run that has printed so many lines of progress."""
    process = subprocess.Popen(
        command(*arguments, ranks=ranks),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,  # so that a test can signal its whole group, as Ctrl-C does
    )
    while lines:
        line = process.stderr.readline()
        assert line, "the run ended early"
        lines -= line.strip()[:1].isdigit()
    return process


def wait_for(holds, seconds=120):
    deadline = time.monotonic() + seconds
    while not holds():
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.2)


def summary(folder):
    return json.loads((folder / "result.json").read_text())


def small_problem(shape, assets=("AAPL", "KO", "UNH", "XOM"), seed=0, **changes):
    """On the example data. A list is a tree's branching, and a tuple a lattice's periods and outcomes."""
    model = ReturnModel(HISTORY[list(assets)])
    scenarios = model.tree(shape, seed) if isinstance(shape, list) else model.lattice(*shape, seed=seed)
    given = {"utility": PowerUtility(5), "holdings": 25_000.0, "buy_cost": 0.005, "sell_cost": 0.005, "risk_free": 0.02}
    return Problem(scenarios=scenarios, **given | changes)


def every_path(lattice):
    taken = np.indices([len(returns) for returns in lattice.returns]).reshape(lattice.periods, -1)
    return np.stack([returns[k] for returns, k in zip(lattice.returns, taken, strict=True)], axis=1)


def random_tree(random, assets, periods, drift=0.02, spread=0.12):
    """With uneven branching and unequal probabilities."""
    parent, probability, level = [-1], [1.0], [0]
    for _ in range(periods):
        first = len(parent)
        for node in level:
            branches = random.integers(1, 5)
            parent += [node] * branches
            probability += list(random.dirichlet(np.full(branches, 2.0)))
        level = range(first, len(parent))
    returns = np.maximum(random.normal(drift, spread, (len(parent), assets)), -0.9)
    returns[0] = 0
    return Tree(tuple(f"A{k}" for k in range(assets)), np.array(parent), np.array(probability), returns)


PROBLEM_FILE = """
[market]
prices = "prices.csv"
assets = ["AAPL", "KO", "UNH"]
risk_free = 0.02

[portfolio]
equal = 90000

[costs]
buy = 0.005
sell = 0.005

[objective]
utility = "power"
risk_aversion = 5

[scenarios]
branching = [5, 4]
"""

ENDLESS = ("branching = [5, 4]", "periods = 8\noutcomes = 40\n[solve]\ngap_bp = 0.001")


def write_problem(folder, *replacements, extra=""):
    """A problem file on the example data, with each (old, new) replaced."""
    text = PROBLEM_FILE
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    example_prices().to_csv(folder / "prices.csv")
    (folder / "problem.toml").write_text(text + extra, encoding="utf-8")
    return folder / "problem.toml"
