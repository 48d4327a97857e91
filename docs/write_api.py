"""Write api.md from the docstrings of the public names. `make docs` runs this."""

import inspect
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from textwrap import dedent
from typing import Any

from docstring_parser import Docstring, DocstringStyle, parse

LAYERS = ("scenarios", "models", "drivers")
OPENING = """\
# API reference

<!-- Written by `make docs` from the docstrings. Edit those, not this page. -->

These are all the public names. They keep working in later releases; any other name in the source may change.
`help(name)` shows the same text. Shapes are in brackets: (periods, assets) has a row for each period.

{contents}

The examples follow on from this:

```python
import numpy as np
from hedgetree.drivers import *
from hedgetree.models import *
from hedgetree.scenarios import *

returns = period_returns(example_prices()[["AAPL", "KO", "XOM"]])
problem = Problem(scenarios=ReturnModel(returns).lattice(periods=3, outcomes=20), utility=PowerUtility(5), cash=100_000)
```
"""


class Undocumented(Exception):
    """A docstring is missing, or does not match its signature."""


def reference() -> str:
    packages = [import_module(f"hedgetree.{layer}") for layer in LAYERS]
    contents = [[f"`{p.__name__}`", ", ".join(f"[{name}](#{name.lower()})" for name in p.__all__)] for p in packages]
    paragraphs, described = [OPENING.format(contents=table(["import from", "names"], contents)).strip()], {}
    for package in packages:
        paragraphs += [f"## {package.__name__}", str(package.__doc__)]
        for name in package.__all__:
            thing = getattr(package, name)
            paragraphs += [f"### {name}", *describe(name, thing)]
            if inspect.isclass(thing):
                paragraphs += describe_members(thing, described)
    return "\n\n".join(paragraphs) + "\n"


def describe(name: str, thing: Any) -> Iterator[str]:
    """The paragraphs for one function, class or constant."""
    doc, parameters = docstring_of(name, thing), parameters_of(thing)
    meanings = {entry.arg_name: entry.description for entry in doc.params if entry.args[0] == "param"}
    if list(meanings) != [parameter.name for parameter in parameters or ()]:
        raise Undocumented(f"{name} takes {[p.name for p in parameters or ()]}, but its Args are {list(meanings)}")
    if parameters is not None:
        yield f"`{name}{inspect.Signature(parameters)}`"
    yield from filter(None, (doc.short_description, doc.long_description))
    if meanings:
        yield table(["parameter", "meaning"], [[f"`{key}`", text] for key, text in meanings.items()])
    attributes = [[f"`{entry.arg_name}`", entry.description] for entry in doc.params if entry.args[0] == "attribute"]
    if attributes:
        yield table(["attribute", "meaning"], attributes)
    if doc.returns:
        yield f"**Returns:** {doc.returns.description}"
    if doc.raises:
        yield table(["raises", "when"], [[f"`{entry.type_name}`", entry.description] for entry in doc.raises])
    for example in doc.examples:
        caption, found, code = str(example.description).partition(":\n\n")
        if found:
            yield f"{caption}:"
        yield f"```python\n{dedent(code if found else caption)}\n```"


def describe_members(kind: type, described: dict[Any, str]) -> Iterator[str]:
    """Those of our own, base classes included. `described` says which class has shown each docstring already."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hedgetree")]
    properties, methods, elsewhere = [], [], {}
    for name in dict.fromkeys(name for base in ours for name in vars(base) if not name.startswith("_")):
        versions = [vars(base)[name] for base in ours if name in vars(base)]
        member = next((version for version in versions if version.__doc__), versions[0])
        if not (isinstance(member, property | cached_property | classmethod) or inspect.isfunction(member)):
            continue  # a field or a constant, which the class's own docstring covers
        if (first := described.setdefault(member, kind.__name__)) != kind.__name__:
            elsewhere.setdefault(first, []).append(f"`{name}`")
        elif isinstance(member, property | cached_property):
            properties.append([f"`{name}`", docstring_of(f"{kind.__name__}.{name}", member).description])
        else:
            methods += [f"#### {kind.__name__}.{name}", *describe(name, getattr(member, "__func__", member))]
    if properties:
        yield table(["property", "meaning"], properties)
    for other, names in elsewhere.items():
        yield f"It also has {', '.join(names)}, as in [{other}](#{other.lower()})."
    yield from methods


def docstring_of(name: str, thing: Any) -> Docstring:
    if not thing.__doc__:
        raise Undocumented(f"{name} has no docstring")
    return parse(inspect.cleandoc(thing.__doc__), DocstringStyle.GOOGLE)


def parameters_of(thing: Any) -> list[inspect.Parameter] | None:
    """Without annotations. None for what users do not call: constants, errors, and what only a solve can make."""
    made_by_users = inspect.isclass(thing) and not issubclass(thing, Exception)
    if not (inspect.isfunction(thing) or made_by_users) or thing.__name__ in ("Policy", "Result"):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return [_plain(parameter) for parameter in parameters if parameter.name not in ("self", "cls")]


def _plain(parameter: inspect.Parameter) -> inspect.Parameter:
    default = {} if repr(parameter.default) == "<factory>" else parameter.default  # all our factories are dict
    return parameter.replace(annotation=parameter.empty, default=default)


def table(header: list[str], rows: list[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(" ".join(cell.split()) for cell in line) + " |" for line in lines)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), "utf-8")
