"""Sphinx's settings for the manual, which `make docs` builds as a site.

The pages are plain Markdown, with no directives, so that they also read well in the repository. The hooks below add
what only a site needs: the navigation, and the docstrings of the public names. The source folder is the root of the
repository, so that links to the README and to the examples work in both places.
"""

import inspect
import re
from importlib import import_module, metadata
from textwrap import indent

from sphinx.application import Sphinx

project = "hedgetree"
release = metadata.version("hedgetree")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["docs/**", "README.md", "CONTRIBUTING.md", "scenarios/data/CREDIT.md"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
smartquotes = False  # it would turn the two hyphens of a flag into a dash
highlight_language = "none"

html_theme = "furo"
html_title = "hedgetree"
html_show_copyright = False
html_copy_source = False

default_role = "literal"  # docstrings mark code with single backticks, as Markdown does
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_custom_sections = ["Returns"]  # as plain text, or else whatever precedes a colon is taken for a type

_MADE_BY_A_SOLVE = ("Policy", "Result")  # users never call these classes, so their parameters are not shown


def with_navigation(index: str) -> str:
    """Return the index with a hidden table of contents for each section, made of the pages that its tables list."""
    for section in index.split("\n## ")[1:]:
        heading = section.splitlines()[0]
        pages = re.findall(r"^\| \[.*?\]\((.*?)\.md\)", section, re.M)
        index += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {heading}", *pages, "```\n"])
    return index


def with_docstrings(api_page: str) -> str:
    """Return the API page with the docstring of each name below its package's table, and a link to it in the table."""
    opening, *sections = api_page.split("\n## ")
    listed_name = re.compile(r"^\| `(\w+)`", re.M)
    for number, section in enumerate(sections):
        package = section.splitlines()[0]
        directives = [autodoc_directive(package, name) for name in listed_name.findall(section)]
        linked = listed_name.sub(rf"| {{py:obj}}`~{package}.\1`", section)
        sections[number] = "\n".join([linked, "```{eval-rst}", *directives, "```\n"])
    return "\n## ".join([opening, *sections])


def autodoc_directive(package: str, name: str) -> str:
    public = getattr(import_module(package), name)
    if inspect.isfunction(public):
        return f".. autofunction:: {package}.{name}\n"
    if not inspect.isclass(public):
        return f".. py:data:: {name}\n   :module: {package}\n\n{indent(inspect.getdoc(public), '   ')}\n"
    if issubclass(public, Exception):
        return f".. autoexception:: {package}.{name}()\n"
    signature = "()" if name in _MADE_BY_A_SOLVE else ""
    foreign_bases = ",".join(base.__name__ for base in public.__mro__ if not base.__module__.startswith("hedgetree"))
    return f".. autoclass:: {package}.{name}{signature}\n   :members:\n   :inherited-members: {foreign_bases}\n"


def extend_page(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] = with_navigation(source[0])
    elif page == "docs/reference/api":
        source[0] = with_docstrings(source[0])
    elif not page.startswith("docs/"):
        source[0] = "---\norphan: true\n---\n" + source[0]  # it is linked to, but is not in the navigation


def prepare_docstring(app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """Mark a docstring's example as Python, and keep napoleon from looking for a type in a property's first line.

    An example is the last section of its docstring. It is either code alone, or a caption that ends in a colon, a blank
    line, and code that is indented further.
    """
    if kind == "property" and lines:
        lines[0] = f": {lines[0]}"  # napoleon reads this line as "type: description"
    if "Example:" in lines:
        start = lines.index("Example:") + 1
        example = "\n".join(lines[start:])
        caption, has_caption, code = example.partition(":\n\n        ")
        if has_caption:
            caption, code = f"{caption}:\n\n", f"        {code}"
        else:
            caption, code = "", indent(example, "    ")
        lines[start:] = f"{caption}    .. code-block:: python\n\n{code}\n".splitlines()


def setup(app: Sphinx) -> None:
    app.connect("source-read", extend_page)
    app.connect("autodoc-process-docstring", prepare_docstring, priority=400)  # before napoleon, which has 500
