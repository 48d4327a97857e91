"""Imports point one way, those inside functions included."""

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


def test_each_solver_library_has_one_home():
    assert importers("drivers", "mpisppy") == {"drivers/ph/sppy.py"}
    assert importers("drivers", "highspy") == {"drivers/lp/program.py"}


def test_help_imports_nothing_heavy():
    check = "import sys, hedgetree.drivers.cli.app; assert not {'numpy', 'pandas', 'pyomo'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
