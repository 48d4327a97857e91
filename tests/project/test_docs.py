"""Every example in the README and the docs runs. Only their size is cut: three periods of four assets."""

import re
import runpy
import shutil
import subprocess
import sys
import tomllib

import pytest
from hedgetree.drivers import read_problem
from hedgetree.drivers.inputs.schema import Spec
from hedgetree.drivers.inputs.starter import write_starter
from hedgetree.models.utility import BY_NAME
from support import ENVIRONMENT, ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SMALLER = {
    "periods = 12": "periods = 3",
    "periods = 30": "periods = 3",
    '# assets = ["AAPL", "AMD"]': 'assets = ["AAPL", "KO", "UNH", "XOM"]',
    "periods=12": "periods=2",
    "=2,5,10": "=2,5",
    "2012-12-31": "2022-08-31",
    "hedgetree paper": "hedgetree paper --max-iterations 4",
}


def smaller(text):
    for old, new in SMALLER.items():
        text = text.replace(old, new)
    return text


def with_tables(problem, tables):
    """The problem file, with these tables in place of its own."""
    for name in tomllib.loads(tables):
        problem = re.sub(rf"^\[{name}\].*?(?=^\[|\Z)", "", problem, flags=re.S | re.M)
    return f"{problem}\n{tables}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8").lower(), re.M)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path):
    text, plan, script = page.read_text("utf-8"), tmp_path / "plan" / "problem.toml", ""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked)
    for path in re.findall(r"`((?:scenarios|models|drivers|tests|benchmarks|examples|docs)/[\w/.-]*)`", text):
        assert (ROOT / path).exists(), path

    for folder in ("examples", "scenarios/data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    if "hedgetree init plan" not in text:
        write_starter(plan.parent, [], {})
        plan.write_text(smaller(plan.read_text()))
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        for line in block.splitlines() if language == "sh" else ():
            if plan.exists():
                plan.write_text(smaller(plan.read_text()))
            if line.startswith(("hedgetree", "mpiexec")):  # installing and testing have tests of their own
                subprocess.run(smaller(line), shell=True, cwd=tmp_path, env=ENVIRONMENT, check=True, timeout=250)
        if language == "toml":
            plan.write_text(with_tables(plan.read_text(), block))
            read_problem(plan)
        script += smaller(block) * (language == "python")
    script += "".join(f"{test}()\n" for test in re.findall(r"^def (test_\w+)", script, re.M))
    if script:
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=250)


def test_every_key_of_the_problem_file_is_documented():
    text = (ROOT / "docs" / "problem-file.md").read_text("utf-8")
    keys = [key for section in Spec.model_fields.values() for key in section.annotation.model_fields]
    assert [key for key in keys if not re.search(rf"[`.\n]{key}[` .]", text)] == []
    assert [name for name in BY_NAME if f"| `{name}`" not in text] == []


def test_the_api_reference_is_that_of_the_docstrings():
    reference = runpy.run_path(ROOT / "docs" / "write_api.py")["reference"]()
    assert reference == (ROOT / "docs" / "api.md").read_text("utf-8"), "run make docs"
