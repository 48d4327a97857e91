"""Imports point one way: drivers, models, scenarios."""

import ast
import importlib.util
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


def test_each_solver_library_has_one_home():
    assert importers("drivers", "mpisppy") == {"drivers/ph/sppy.py"}
    assert importers("drivers", "highspy") == {"drivers/lp/program.py"}


def test_help_imports_nothing_heavy():
    check = "import sys, hedgetree.drivers.cli.app; assert not {'numpy', 'pandas', 'pyomo'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
