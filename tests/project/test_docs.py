"""The manual's examples run, its links lead somewhere, and it builds as a site that documents every public name.

The examples run as they are written. Only their size is cut, to three periods of four assets.
"""

import inspect
import re
import shutil
import subprocess
import sys
import tomllib
from functools import cached_property
from importlib import import_module

import pytest
from bs4 import BeautifulSoup
from hedgetree.drivers import read_problem
from hedgetree.drivers.inputs.schema import NAMED_SECTIONS, SECTIONS, keys_of
from hedgetree.drivers.inputs.starter import write_starter
from hedgetree.models.utility import BY_NAME
from support import BIN, ENVIRONMENT, ROOT

DOCS = ROOT / "docs"
API_PAGE = DOCS / "reference" / "api.md"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
PACKAGES = [import_module(f"hedgetree.{layer}") for layer in ("scenarios", "models", "drivers")]
MADE_BY_A_SOLVE = ("Policy", "Result")  # users never call these classes, so their parameters need no docs
SMALLER = {
    "periods = 12": "periods = 3",
    "periods = 30": "periods = 3",
    '# assets = ["AAPL", "AMD"]': 'assets = ["AAPL", "KO", "UNH", "XOM"]',
    "periods=12": "periods=2",
    "=2,5,10": "=2,5",
    "hedgetree evaluate": "hedgetree evaluate --paths 20",
    "--paths 300 ": "",
    "periods = 10": "periods = 2",
    "--seeds 8": "--seeds 2",
    "pension-fund/problem.toml": "pension-fund/problem.toml --set periods=2 --set lengths=[1,2] --gap-bp 300",
    "2012-12-31": "2022-08-31",
    "hedgetree paper": "hedgetree paper --max-iterations 4",
}


def smaller(text):
    for old, new in SMALLER.items():
        text = text.replace(old, new)
    return text


def with_tables(problem, tables):
    """Return the text of the problem file, with these tables in place of its own."""
    for name in tomllib.loads(tables):
        problem = re.sub(rf"^\[{name}\].*?(?=^\[|\Z)", "", problem, flags=re.S | re.M)
    return f"{problem}\n{tables}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8").lower(), re.M)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def examples(page):
    """Return the language and the text of each block of code on the page."""
    return re.findall(r"^```(sh|toml|python)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def run_examples(blocks, folder):
    """Run the blocks in a folder that has the examples and a plan. The Python blocks run last, as one script."""
    plan = folder / "plan" / "problem.toml"
    for copied in ("examples", "scenarios/data"):
        shutil.copytree(ROOT / copied, folder / copied)
    if not any("hedgetree init plan" in block for _, block in blocks):
        write_starter(plan.parent, [], {})
        plan.write_text(smaller(plan.read_text()))
    for language, block in blocks:
        for line in block.splitlines() if language == "sh" else ():
            if plan.exists():
                plan.write_text(smaller(plan.read_text()))
            if line.startswith(("hedgetree", "mpiexec", "python")):  # installing and testing have tests of their own
                subprocess.run(smaller(line), shell=True, cwd=folder, env=ENVIRONMENT, check=True, timeout=250)
        if language == "toml":
            plan.write_text(with_tables(plan.read_text(), block))
            read_problem(plan)
    script = "".join(smaller(block) for language, block in blocks if language == "python")
    script += "".join(f"{test}()\n" for test in re.findall(r"^def (test_\w+)", script, re.M))
    if script:
        subprocess.run([sys.executable, "-c", script], cwd=folder, check=True, timeout=250)


def page_id(page):
    return page.relative_to(ROOT).as_posix()


# The API page's block only sets up the examples of the docstrings, and runs with those.
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and page != API_PAGE], ids=page_id)
def test_examples_run(page, tmp_path):
    run_examples(examples(page), tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked)
    for path in re.findall(r"`((?:scenarios|models|drivers|tests|benchmarks|examples|docs)/[\w/.-]*)`", text):
        assert (ROOT / path).exists(), path


def test_every_key_of_the_problem_file_is_documented():
    text = (DOCS / "reference" / "problem-file.md").read_text("utf-8")
    keys = [key for section in (SECTIONS | NAMED_SECTIONS).values() for key in keys_of(section)]
    assert [key for key in keys if not re.search(rf"[`.\n]{key}[` .]", text)] == []
    assert [name for name in BY_NAME if f"| `{name}`" not in text] == []


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.__name__)
def test_the_api_page_has_a_sentence_for_each_public_name(package):
    section = API_PAGE.read_text("utf-8").split(f"\n## {package.__name__}\n")[1].split("\n## ")[0]
    assert sorted(re.findall(r"^\| `(\w+)` \| .+\. \|$", section, re.M)) == sorted(package.__all__)


@pytest.fixture(scope="module")
def built_api_page(tmp_path_factory):
    """Build the site as `make docs` does. That fails for any warning, such as a page that the index does not list."""
    site = tmp_path_factory.mktemp("site")
    command = [BIN / "sphinx-build", "--quiet", "--fail-on-warning", "--conf-dir", DOCS, ROOT, site]
    subprocess.run(command, check=True, timeout=250)
    return BeautifulSoup((site / "docs" / "reference" / "api.html").read_text("utf-8"), "html.parser")


def public_objects():
    """Yield the dotted name and the object of each public name, and of each method and property that we gave it."""
    for package in PACKAGES:
        for name in package.__all__:
            public = getattr(package, name)
            yield f"{package.__name__}.{name}", public
            bases = public.__mro__ if inspect.isclass(public) else ()
            attributes = {key for base in bases if base.__module__.startswith("hedgetree") for key in vars(base)}
            for attribute in sorted(key for key in attributes if not key.startswith("_")):
                member = getattr(public, attribute, None)
                if inspect.isroutine(member) or isinstance(member, property | cached_property):
                    yield f"{package.__name__}.{name}.{attribute}", member


def parameters(public):
    """Return the names of the parameters that a user passes to the function, method or class."""
    if inspect.isclass(public):
        is_called = not issubclass(public, Exception) and public.__name__ not in MADE_BY_A_SOLVE
    else:
        is_called = inspect.isfunction(public) or inspect.ismethod(public)
    return [name for name in inspect.signature(public).parameters if name != "self"] if is_called else []


def documented_parameters(description):
    """Return the names in the list of parameters of one entry on the built page, without those of its methods."""
    for label in description.select(":scope > dl.field-list > dt"):
        if label.text.startswith("Parameters"):
            return [name.text for name in label.find_next_sibling("dd").select("p > strong:first-child")]
    return []


@pytest.mark.xdist_group("site")
def test_the_site_documents_every_public_name_and_parameter(built_api_page):
    for name, public in public_objects():
        signature = built_api_page.find("dt", id=name)
        assert signature, f"{name} has no docstring, or is missing from {page_id(API_PAGE)}"
        description = signature.find_next_sibling("dd")
        assert description.find("p", recursive=False), f"{name} has no docstring"
        assert documented_parameters(description) == parameters(public), f"the Args of {name} are not its parameters"


@pytest.mark.xdist_group("site")
def test_the_examples_of_the_docstrings_run(built_api_page, tmp_path):
    in_docstrings = [("python", block.text) for block in built_api_page.select("dl.py .highlight-python pre")]
    assert len(in_docstrings) == sum("\nExample" in (inspect.getdoc(public) or "") for _, public in public_objects())
    run_examples(examples(API_PAGE) + in_docstrings, tmp_path)
