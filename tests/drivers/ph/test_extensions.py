"""Users' own extensions on our hub, and our extension on theirs."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest
from hedgetree.drivers import AdpExtension, HubScenarios, Infeasible, Options, solve
from hedgetree.models import Limits
from hedgetree.scenarios import InputError
from mpisppy.extensions.extension import Extension
from mpisppy.extensions.fixer import Fixer
from mpisppy.extensions.norm_rho_updater import NormRhoUpdater
from mpisppy.opt.ph import PH
from reference import optimum, turnover_up_to
from support import ROOT, assert_proves, run_script, small_problem

SOLVERS = ["highs", "pyomo:appsi_highs"]
STOCK = {"solver_name": "appsi_highs", "PHIterLimit": 400, "convthresh": 0, "verbose": False, "display_progress": False}


def hub_values(opt, name):
    """(scenarios, hedged variables) of one of the hub's parameters."""
    models = opt.local_scenarios.values()
    return np.array(
        [[getattr(m._mpisppy_model, name)[key].value for key in m._mpisppy_data.nonant_indices] for m in models]
    )


def strayed(opt):
    """x − x̄, likewise."""
    x = [[variable.value for variable in m._mpisppy_data.nonant_indices.values()] for m in opt.local_scenarios.values()]
    return x - hub_values(opt, "xbars")


def set_rho(opt, rho):
    for model in opt.local_scenarios.values():
        model._mpisppy_model.rho.store_values(rho)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_extension_is_called_at_every_hook_and_sees_whole_solved_models(solver):
    calls, misses = [], []

    class Watcher(Extension):
        def pre_iter0(self):
            calls.append("pre_iter0")

        def enditer(self):
            calls.append("enditer")
            for model in self.opt.local_scenarios.values():
                today = model.stage["root"]
                assert sum(pyo.value(held) for held in today.holding.values()) + today.cash.value > 0.98
                rows = model.component_data_objects(pyo.Constraint, active=True)
                misses.append(max(-min(row.lslack(), row.uslack()) for row in rows))

        def post_everything(self):
            calls.append("post_everything")

    problem = small_problem([4, 3, 2])
    assert_proves(solve(problem, Options(solver=solver), extensions=[Watcher]), optimum(problem))
    assert (calls[0], calls[1], calls[-1]) == ("pre_iter0", "enditer", "post_everything")
    assert max(misses) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_users_rho_stays_and_is_the_step_of_the_multipliers(solver):
    seen = []

    class SetRho(Extension):
        def pre_iter0(self):
            set_rho(self.opt, 0.25)

        def miditer(self):
            seen.append((hub_values(self.opt, "rho"), hub_values(self.opt, "W"), strayed(self.opt)))

    problem = small_problem([4, 3])
    assert_proves(solve(problem, Options(solver=solver), extensions=[SetRho]), optimum(problem))
    assert all((rho == 0.25).all() for rho, _, _ in seen)
    (_, earlier, _), (_, later, distance) = seen[:2]
    assert np.abs(distance).max() > 1e-3
    assert later - earlier == pytest.approx(0.25 * distance, abs=1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_large_rho_holds_the_scenarios_at_the_consensus(solver):
    def distances(rho):
        found = []

        class SetRho(Extension):
            def miditer(self):
                set_rho(self.opt, rho)

            def enditer(self):
                found.append(np.abs(strayed(self.opt)).max())

        solve(small_problem([4, 3]), Options(solver=solver, max_iterations=2), extensions=[SetRho])
        return found[0]

    assert distances(1e3) < distances(1e-3) / 10


def test_one_of_mpi_sppys_own_extensions():
    problem = small_problem([4, 3])
    assert_proves(solve(problem, extensions=[NormRhoUpdater]), optimum(problem))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_variable_that_an_extension_fixes_is_fixed_and_the_bound_is_still_the_problems(solver):
    class NoApple(Extension):
        def pre_iter0(self):
            for model in self.opt.local_scenarios.values():
                model.stage["root"].holding["AAPL"].fix(0)

    problem = small_problem([4, 3], holdings=0.0, cash=1000.0, buy_cost=0.0)
    free = solve(problem, Options(method="ef"))
    fixed = solve(problem, Options(solver=solver, max_iterations=60), extensions=[NoApple])
    assert free.first_stage["AAPL"] > 100
    assert (fixed.status, fixed.first_stage["AAPL"]) == ("limit", pytest.approx(0, abs=1e-3))
    assert fixed.bound >= free.objective


def test_a_change_that_compiled_scenarios_cannot_see_is_refused():
    class AddsARow(Extension):
        def pre_iter0(self):
            for model in self.opt.local_scenarios.values():
                model.no_cash = pyo.Constraint(expr=model.stage["root"].cash == 0)

    with pytest.raises(InputError, match="write the change as an edit"):
        solve(small_problem([4, 3]), extensions=[AddsARow])


@pytest.mark.parametrize(
    ("hook", "change"),
    [
        ("post_iter0", lambda model: model.stage["root"].sell["AAPL"].setub(0)),
        ("post_iter0", lambda model: model.objective.set_value(model.objective.expr + model.stage["root"].cash)),
        ("miditer", lambda model: model.stage["root"].cash_balance.set_value(model.stage["root"].cash == 0)),
        ("pre_solve", lambda model: model.stage["root"].holding["AAPL"].fix(0.1)),
    ],
)
def test_so_is_one_of_bounds_or_expressions_or_one_that_comes_too_late(hook, change):
    def on_every_model(self, *_):
        for model in self.opt.local_scenarios.values():
            change(model)

    with pytest.raises(InputError, match="cannot see"):
        solve(small_problem([4, 3]), extensions=[type("Changes", (Extension,), {hook: on_every_model})])


def test_an_extension_that_needs_options_is_told_how_to_get_them():
    with pytest.raises(InputError, match=r"^an extension needs.*opt.options\['fixeroptions'\]"):
        solve(small_problem([2, 2]), extensions=[Fixer])


def test_subclasses_of_ours_that_could_not_work_are_refused():
    first, second = (type(name, (AdpExtension,), {"miditer": lambda self: None}) for name in ("First", "Second"))
    for extensions, message in (([first], r"super\(\).miditer"), ([first, second], "only one")):
        with pytest.raises(InputError, match=message):
            solve(small_problem([2, 2]), extensions=extensions)


def test_a_subclass_of_ours_takes_its_place():
    rounds = []

    class Counting(AdpExtension):
        def miditer(self):
            rounds.append(1)
            super().miditer()

    result = solve(small_problem([4, 3]), extensions=[Counting])
    assert (result.status, result.iterations) == ("converged", len(rounds))


@pytest.mark.parametrize(
    ("options", "extensions", "message"),
    [({"method": "adp"}, [Extension], "no hub"), ({}, [print], "subclasses"), ({}, Extension, "list")],
)
def test_extensions_that_cannot_run_are_refused(options, extensions, message):
    with pytest.raises(InputError, match=message):
        solve(small_problem([2, 2]), Options(**options), extensions=extensions)


def test_extensions_on_more_ranks_than_scenarios():
    script = """
from hedgetree.drivers import Options, solve
from mpisppy.extensions.extension import Extension
from support import assert_proves, small_problem
class Quits(Extension):
    def miditer(self):
        if self.opt._PHIter == 6:
            self.opt.conv = -1
for solver in ("highs", "pyomo:appsi_highs"):
    assert solve(small_problem([2, 2]), Options(solver=solver), extensions=[Extension]).status == "converged"
    assert solve(small_problem([2, 2]), Options(solver=solver, gap_bp=0.001), extensions=[Quits]).iterations <= 7
"""
    run_script(script, ranks=3)


def stock_run(problem, options=None, **hub_options):
    scenarios = HubScenarios(problem, options)
    hub_options = STOCK | {"defaultPHrho": AdpExtension.TUNED_RHO} | hub_options
    hub = PH(
        hub_options, scenarios.names, scenarios.create, all_nodenames=scenarios.node_names, extensions=AdpExtension
    )
    hub.ph_main()
    return hub, scenarios.result()


@pytest.mark.parametrize("options", [{}, {"hedged_periods": 2}, {"method": "ph", "gap_bp": 3}], ids=str)
def test_ours_under_stock_ph(options):
    problem = small_problem([3, 2, 2], edits=[Limits(max_turnover=0.1)])
    assert_proves(stock_run(problem, Options(**options))[1], optimum(problem, turnover_up_to(0.1)))


def test_stock_ph_keeps_its_own_rho_and_its_own_limit():
    hub, result = stock_run(small_problem([4, 3]), Options(gap_bp=0.001), defaultPHrho=0.5, PHIterLimit=3)
    assert (hub_values(hub, "rho") == 0.5).all()
    assert result.status == "limit"
    assert result.gap_bp > 0.001


def test_stock_ph_is_told_why_a_problem_is_infeasible():
    with pytest.raises(Infeasible, match="min_cash"):
        stock_run(small_problem([3, 2], edits=[Limits(min_cash=0.5, min_weight=0.2)]))


def test_ours_refuses_models_that_are_not_ours():
    scenarios = HubScenarios(small_problem([2, 2]))

    def create(name):
        model = scenarios.create(name)
        del model.hedging
        return model

    with pytest.raises(InputError, match="HubScenarios"):
        PH(STOCK | {"defaultPHrho": 1}, scenarios.names, create, extensions=AdpExtension)
    with pytest.raises(InputError, match="growth"):
        HubScenarios(small_problem([2, 2], of="growth"))


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_example_script(ranks, tmp_path):
    script = ROOT / "examples" / "stock-ph" / "run.py"
    assert len(script.read_text("utf-8").splitlines()) <= 30
    printed = run_script(script.read_text("utf-8"), ranks=ranks, cwd=tmp_path)
    best = optimum(small_problem((3, 12), holdings=0.0, cash=100_000, risk_free=0.0))
    assert float(re.search(r"converged, certainty equivalent ([\d.]+)", printed)[1]) == pytest.approx(best, rel=1e-4)
