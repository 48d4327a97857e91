"""The names, arguments and flags that programs may rely on. Run it to print them as they stand, for tests/releases."""

import dataclasses
import inspect
import json
from importlib import import_module

import typer.main
from hedgetree.drivers.cli.app import app


def parameters(function):
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def members(kind):
    """A class's methods with their parameters; its fields and properties have none."""
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = [name for name in (*dir(kind), *fields) if not name.startswith("_") and not hasattr(Exception, name)]
    return {name: parameters(m) if callable(m := getattr(kind, name, None)) else [] for name in names}


def interface():
    found = {}
    for layer in ("scenarios", "models", "drivers"):
        package = import_module(f"hedgetree.{layer}")
        for name in package.__all__:
            thing, path = getattr(package, name), f"{layer}.{name}"
            kind = inspect.isclass(thing)
            # Results come from solving, so their constructors are no part of the promise.
            made_by_users = inspect.isfunction(thing) or (kind and name not in ("Policy", "Result"))
            found[path] = parameters(thing) if made_by_users and not (kind and issubclass(thing, Exception)) else []
            if kind:
                found |= {f"{path}.{member}": own for member, own in members(thing).items()}
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            flag = parameter.opts[0]
            found[f"hedgetree {name} {flag}"] = [] if parameter.required else [[flag, "FLAG", repr(parameter.default)]]
    return found


if __name__ == "__main__":
    lines = [f"  {json.dumps(name)}: {json.dumps(own)}" for name, own in sorted(interface().items())]
    print("{\n" + ",\n".join(lines) + "\n}")
