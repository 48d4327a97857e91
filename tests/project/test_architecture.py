"""Imports point one way, those inside functions included, and the solver does not know what it solves."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys

import pytest
from support import ROOT

SOLVING = ("highspy", "mpi4py", "mpisppy", "hedgetree.drivers")
FORBIDDEN = {"scenarios": (*SOLVING, "pyomo", "hedgetree.models"), "models": (*SOLVING, "hedgetree.scenarios.reading")}
SOLVER = ("lp", "simulation", "convergence", "values", "stage_problems", "adp", "pyomo_solvers", "ph")
PORTFOLIO_WORDS = re.compile(
    "cash|spend|spent|buy|sell|trad(e|ing)|asset|holding|wealth|bequest|cvar(?!iable)|tax|account", re.I
)
KINDS_OF_OBJECTIVE = {"Spending", "Growth", "TailMean"}


def names_in(source):
    """Every identifier, and every string that is a key rather than a sentence."""
    for node in ast.walk(ast.parse(source)):
        for field in ("id", "attr", "arg", "name"):
            if isinstance(name := getattr(node, field, None), str):
                yield name
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " not in node.value:
            yield node.value


def portfolio_names(source):
    return {name for name in names_in(source) if PORTFOLIO_WORDS.search(name)}


def imports(path):
    package = ".".join(("hedgetree", *path.relative_to(ROOT).parts[:-1]))
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def importers(layer, prefixes):
    return {
        str(path.relative_to(ROOT))
        for path in (ROOT / layer).rglob("*.py")
        if any(name.startswith(prefixes) for name in imports(path))
    }


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_knows_nothing_above_it(layer):
    assert importers(layer, FORBIDDEN[layer]) == set()


def test_packages_import_only_from_those_before_them_in_the_docs_table():
    order = re.findall(
        r"^\| `([\w/]+)/` \|", (ROOT / "docs" / "explanation" / "architecture.md").read_text("utf-8"), re.M
    )
    assert {f"drivers/{path.parent.name}" for path in ROOT.glob("drivers/*/__init__.py")} == set(order[2:])
    for place, package in enumerate(order):
        later = tuple(f"hedgetree.{other.replace('/', '.')}." for other in order[place + 1 :])
        assert importers(package, later) == set()


def test_no_files_import_each_other_in_a_circle():
    files = [path for layer in ("scenarios", "models", "drivers") for path in (ROOT / layer).rglob("*.py")]
    modules = {".".join(("hedgetree", *path.relative_to(ROOT).with_suffix("").parts)): path for path in files}
    modules = {name.removesuffix(".__init__"): path for name, path in modules.items()}
    uses = {
        module: {name if name in modules else name.rpartition(".")[0] for name in imports(path)} & set(modules)
        for module, path in modules.items()
    }
    order = list(graphlib.TopologicalSorter(uses).static_order())  # raises CycleError, which names the circle
    assert order.index("hedgetree.models.stage") < order.index("hedgetree.drivers.api.solve")


@pytest.mark.parametrize("package", SOLVER)
def test_the_solver_names_nothing_of_a_portfolio(package):
    found = {path.name: portfolio_names(path.read_text("utf-8")) for path in (ROOT / "drivers" / package).glob("*.py")}
    assert found and {file: names for file, names in found.items() if names} == {}


def test_portfolio_names_are_seen_in_attributes_and_keys_but_not_in_sentences():
    source = 'x = model.dynamics.cash + columns["buy["]; print("the gap is in bp of wealth")'
    assert portfolio_names(source) == {"cash", "buy["}


def test_only_the_hints_know_the_kinds_of_objective():
    files = (ROOT / "drivers").rglob("*.py")
    knowing = {str(path.relative_to(ROOT)) for path in files if KINDS_OF_OBJECTIVE & set(imported_from_models(path))}
    assert knowing == {"drivers/portfolio/hints.py"}


def imported_from_models(path):
    return (name.rpartition(".")[2] for name in imports(path) if name.startswith("hedgetree.models."))


def test_each_solver_library_has_one_home():
    assert importers("drivers", "mpisppy") == {"drivers/ph/sppy.py"}
    assert importers("drivers", "highspy") == {"drivers/lp/program.py"}


def test_help_imports_nothing_heavy():
    check = "import sys, hedgetree.drivers.cli.app; assert not {'numpy', 'pandas', 'pyomo'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
