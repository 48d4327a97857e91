"""Market data, models of returns, and the trees and lattices drawn from them."""

from .assumptions import Assumptions
from .autoregression import Autoregression
from .chain import MarkovStates
from .errors import InputError, InputWarning
from .files import read_scenarios, scenario_table
from .history import period_returns
from .lattice import Lattice
from .path_lattice import lattice_from_paths
from .reading.holdings import read_holdings
from .reading.market import example_prices, read_prices, read_returns
from .reduction import reduce_paths
from .sampling import ReturnModel
from .tree import Tree

__all__ = [
    "Assumptions",
    "Autoregression",
    "InputError",
    "InputWarning",
    "Lattice",
    "MarkovStates",
    "ReturnModel",
    "Tree",
    "example_prices",
    "lattice_from_paths",
    "period_returns",
    "read_holdings",
    "read_prices",
    "read_returns",
    "read_scenarios",
    "reduce_paths",
    "scenario_table",
]
