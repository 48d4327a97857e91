"""Run hedgetree's scenario models and its extension under mpi-sppy's stock PH.

Run it with:  mpiexec -n 2 python examples/stock-ph/run.py
"""

from hedgetree.drivers import AdpExtension, HubScenarios
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import ReturnModel, example_prices, period_returns
from mpisppy.opt.ph import PH

returns = period_returns(example_prices()[["AAPL", "KO", "UNH", "XOM"]])
lattice = ReturnModel(returns).lattice(periods=3, outcomes=12)
problem = Problem(scenarios=lattice, utility=PowerUtility(5), cash=100_000, buy_cost=0.005, sell_cost=0.005)

scenarios = HubScenarios(problem, progress=print)
options = {
    "solver_name": "appsi_highs",
    "PHIterLimit": 500,
    "defaultPHrho": AdpExtension.TUNED_RHO,  # or a number of your own
    "convthresh": 0,  # the extension stops the hub, at a proved gap
    "verbose": False,
    "display_progress": False,
}
hub = PH(options, scenarios.names, scenarios.create, all_nodenames=scenarios.node_names, extensions=AdpExtension)
hub.ph_main()

result = scenarios.result()
if hub.cylinder_rank == 0:
    print(result)
    print(result.orders)
