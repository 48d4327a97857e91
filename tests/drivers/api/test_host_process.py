"""What a program sees around a solve: its own process as it was, and results that show well."""

import dataclasses
import re

from hedgetree.drivers import Options, solve
from support import run_script, small_problem

AROUND_A_SOLVE = """
import gc, logging, os, signal, sys, warnings
import highspy, numpy, threadpoolctl
from hedgetree.drivers import Options, solve
from support import small_problem

def highs_runs_on(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run() == highspy.HighsStatus.kOk

def settings():
    pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    levels = [logging.getLogger(name).level for name in (None, "pyomo")]
    return pools, handlers, levels, sys.stdout, sys.stderr, numpy.geterr(), os.listdir(), numpy.random.get_state()[2]

problem, before = small_problem([5, 5]), settings()
assert highs_runs_on(2)
for options in ({}, {"method": "ef"}, {"solver": "pyomo:appsi_highs"}, {"method": "ef", "solver": "pyomo:appsi_highs"}):
    assert solve(problem, Options(**options)).status == "converged"
    assert highs_runs_on(2), options
    assert settings() == before, options

import mpisppy
mpisppy.global_toc("mpi-sppy speaks")
"""


def test_a_solve_leaves_the_process_as_it_was(tmp_path):
    printed = run_script(AROUND_A_SOLVE, cwd=tmp_path)
    assert re.fullmatch(r"\[ *[\d.]+\] mpi-sppy speaks\n", printed)


def test_a_notebook_shows_the_orders_with_names_as_text():
    problem = small_problem([5, 5], holdings=0.0, cash=1000.0)
    renamed = dataclasses.replace(problem.scenarios, assets=("<b>A", "B&", "<i>C", "<u>D"))
    result = solve(dataclasses.replace(problem, scenarios=renamed), Options(method="adp"))
    page = result._repr_html_()
    assert f"{result.orders['amount'][0]:,.2f}" in page
    assert "no policy is better by more than" in page
    assert "&lt;" in page
    assert not re.search("<[biu]>", page)
