"""A program that was written against an earlier release keeps working."""

import json

import pytest
from public_interface import interface
from support import ROOT


def positional(parameters):
    return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]


@pytest.mark.parametrize("release", sorted((ROOT / "tests" / "releases").glob("*.json")), ids=lambda path: path.stem)
def test_names_arguments_and_flags_stay(release):
    today = interface()
    for name, then in json.loads(release.read_text()).items():
        now = today[name]
        assert [parameter for parameter in then if parameter not in now] == [], name
        assert positional(now)[: len(positional(then))] == positional(then), name
        assert all(parameter[2] is not None for parameter in now if parameter not in then), f"{name} needs more"
