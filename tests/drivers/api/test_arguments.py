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


@pytest.mark.parametrize("wrong", [{"period": [1, 1, 2]}, {"buy_cost": [0.01, 0.02, 0.03]}, {"of": 3}, {"cash": "x"}])
def test_an_argument_of_the_wrong_type_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        small_problem([2, 2, 2], **wrong)


def test_an_absurd_number_of_paths_is_refused():
    with pytest.raises(InputError, match="1,000,000"):
        Options(paths=10**9)
