"""Installed outside the checkout, as a user would."""

import shutil
import subprocess
import sys

import pytest
from support import BIN, ROOT, summary


def run(*words, cwd=None, status=0):
    done = subprocess.run([str(word) for word in words], cwd=cwd, capture_output=True, text=True, timeout=500)
    assert done.returncode == status, done.stderr
    return done


def source_copy(folder):
    for name in ("scenarios", "models", "drivers"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def tools(tmp_path_factory):
    """Both tests use one environment, since installing the libraries is most of their time."""
    environment = tmp_path_factory.mktemp("venv")
    run(sys.executable, "-m", "venv", environment)
    yield environment / "bin"
    shutil.rmtree(environment)


@pytest.mark.xdist_group("install")
@pytest.mark.parametrize("source", ["a wheel, without MPI", "git, with MPI"])
def test_init_then_solve(source, tools, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    copy, work = source_copy(tmp_path / "source"), tmp_path / "work"
    if "wheel" in source:
        run(sys.executable, "-m", "build", "--wheel", copy)
        requirement, launcher = next((copy / "dist").glob("*.whl")), []
    else:
        run("git", "init", "-q", cwd=copy)
        run("git", "add", ".", cwd=copy)
        run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-qm", "Test", cwd=copy)
        requirement, launcher = f"hedgetree[mpich] @ git+file://localhost{copy}", [tools / "mpiexec", "-n", 2]
    run(tools / "pip", "uninstall", "--yes", "hedgetree", "mpi4py", "mpich")
    run(tools / "pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", requirement)
    shutil.rmtree(copy)

    work.mkdir()
    solve = tools / "hedgetree", "solve", "plan/problem.toml", "--out", "result", "--set", "scenarios.periods=2"
    run(tools / "hedgetree", "init", "plan", cwd=work)
    run(*launcher, *solve, cwd=work)
    assert summary(work / "result")["ranks"] == (2 if launcher else 1)
    assert sorted(str(path.relative_to(work)) for path in work.rglob("*") if path.is_file()) == [
        *(f"plan/{name}" for name in ("index.csv", "prices.csv", "problem.toml")),
        *(
            f"result/{name}"
            for name in (
                "checkpoint.npz",
                "iterations.csv",
                "orders.csv",
                "outlook.csv",
                "policy.npz",
                "report.html",
                "result.json",
            )
        ),
    ]
    if not launcher:
        assert run(BIN / "mpiexec", "-n", 2, *solve, cwd=work, status=2).stderr.count("hedgetree[mpich]") == 1
