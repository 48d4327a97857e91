"""The files of a solve."""

import dataclasses
import json
import re
from html.parser import HTMLParser

import numpy as np
import pytest
from hedgetree.drivers import Options, solve
from hedgetree.models import Limits
from reference import plain_data, replay
from support import small_problem


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    names = ("<script>x", "$a$ & b", "_Société", "</svg><b>")
    problem = small_problem([6, 5], edits=[Limits(max_weight=0.26)])
    result = solve(dataclasses.replace(problem, scenarios=dataclasses.replace(problem.scenarios, assets=names)))
    result.write(tmp_path)
    html = (tmp_path / "report.html").read_text("utf-8")
    page = Page(html)
    assert page.tags.count("svg") == len(result.plots()) == 5
    assert not {"script", "b", "link", "img"} & set(page.tags)
    assert not re.search(r'https?:|(src|href)="[^#]', html)
    assert all(page.text.count(name) >= 2 for name in names)
    assert page.text.index("How sure") < page.text.index("Orders") < page.text.index("Binding limits")
    assert list(json.loads((tmp_path / "result.json").read_text())["first_stage"]) == [*names, "cash"]


def test_a_rerun_leaves_no_file_of_the_run_before(tmp_path):
    solve(small_problem([3, 3])).write(tmp_path)
    solve(small_problem((2, 6))).write(tmp_path, report=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "iterations.csv",
        "orders.csv",
        "outlook.csv",
        "policy.npz",
        "result.json",
    ]


def test_the_outlook_is_that_of_the_replayed_plan_and_of_the_lattice():
    problem = small_problem((3, 8), cash_flows=1000)
    result, data = solve(problem, Options(method="ef", gap_bp=0.1)), plain_data(problem)
    final = replay(problem, result.plan)[0][data.depth == 3]
    expected = [final.mean(), *np.quantile(final, [0.05, 0.95], method="inverted_cdf")]
    assert result.outlook.wealth.loc[3, ["mean", "5%", "95%"]].tolist() == pytest.approx(expected)
    assert solve(problem).outlook.wealth.loc[3, ["mean", "5%", "95%"]].tolist() == pytest.approx(expected, rel=0.01)
