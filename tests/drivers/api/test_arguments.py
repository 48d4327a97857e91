"""The natural slips in calling from Python."""

import pytest
from hedgetree.drivers import HubScenarios, Options, compare, solve
from hedgetree.scenarios import InputError
from support import small_problem


@pytest.mark.parametrize("call", [solve, compare, HubScenarios])
def test_what_is_no_problem_or_no_options_is_named(call):
    problem = small_problem([2])
    for arguments, message in (
        (["problem.toml"], "problem is a str"),
        ([(problem, Options())], "with its star"),
        ([problem, {"method": "ph"}], "options are a dict"),
    ):
        with pytest.raises(InputError, match=message):
            call(*arguments)
