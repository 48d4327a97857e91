"""Hostile problems that once failed, kept as files so that no change to the generators can turn them into others.

To keep another, run `python tests/stored_cases.py SEED NAME`, with a seed that `make hostile` has printed.
"""

import dataclasses
import json
import sys
from pathlib import Path

import hostile
import hostile_plans
import numpy as np
from hedgetree import models
from hedgetree.drivers import Options
from hedgetree.drivers.runtime.stored_scenarios import scenario_arrays, scenario_names, scenarios_from
from hedgetree.models.utility import arguments_of

FOLDER = Path(__file__).parent / "regressions"
FIELDS = "of holdings cash cash_flows buy_cost sell_cost period risk_free inflation discount bequest".split()  # noqa: SIM905


def names(prefix):
    return sorted(path.stem for path in FOLDER.glob(f"{prefix}-*.json"))


def store(case, name):
    problem, utility = case.problem, case.utility
    arguments = (
        [utility.risk_aversion, utility.floor] if type(utility) is hostile.Subsistence else arguments_of(utility)
    )
    stored = {
        "label": case.label,
        "problem": {field: getattr(problem, field) for field in FIELDS},
        "utility": [type(utility).__name__, arguments, getattr(problem.utility, "form", None)],
        "rule": case.rule.call or ["none"],
        "options": [own and dataclasses.asdict(own) for own in (case.options, case.earlier)],
        "names": scenario_names(problem.scenarios),
        "arrays": scenario_arrays(problem.scenarios),
    }
    lines = [
        f"{json.dumps(key)}: {json.dumps(own, default=lambda array: array.tolist())}" for key, own in stored.items()
    ]
    (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def load(name):
    stored = json.loads((FOLDER / f"{name}.json").read_text())
    kind, arguments, form = stored["utility"]
    built_in = (getattr(models, kind, None) or getattr(hostile, kind))(*arguments)
    scenarios = scenarios_from(stored["names"], {key: np.array(own) for key, own in stored["arrays"].items()})
    utility = hostile.as_custom(form, built_in)[0] if form else built_in
    problem = models.Problem(scenarios=scenarios, utility=utility, **stored["problem"])
    rule = hostile_plans.rule_of(problem, *stored["rule"])
    problem = dataclasses.replace(problem, edits=[rule.edit] if rule.edit else [])
    return hostile.Case(
        stored["label"], problem, built_in, rule, *(own and Options(**own) for own in stored["options"])
    )


if __name__ == "__main__":
    seed = int(sys.argv[1])
    store(hostile.draw(seed) if seed < 100_000 else hostile_plans.draw(seed - 100_000), sys.argv[2])
