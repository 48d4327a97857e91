"""The public function `evaluate`, which judges a policy on paths that it has not seen."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...models import Problem
from ...scenarios import InputError
from ...scenarios.errors import warn
from ..evaluation.sources import DEFAULT_PATHS, sample_for
from ..evaluation.study import RIVALS, check_names, run_study
from ..output.evaluation_report import Evaluation
from ..portfolio.policy import Policy
from ..runtime.options import Options
from ..runtime.signals import Abandoned
from ..solving.job import check_arguments
from .solve import Result, solve


def evaluate(
    problem: Problem,
    options: Options | None = None,
    *,
    result: Result | Policy | None = None,
    paths: int | np.ndarray | pd.DataFrame | str | os.PathLike[str] = DEFAULT_PATHS,
    history: pd.DataFrame | None = None,
    rules: Mapping[str, Callable[[Any], Mapping[str, float] | None]] | None = None,
    rivals: Sequence[str] = RIVALS,
    seeds: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Evaluation:
    """Follow a problem's policy and some simple rivals along the same fresh paths, under the same limits.

    Under mpiexec every rank calls this, the paths are shared among the ranks, and every rank gets the result.

    Args:
        problem: The problem whose policy is to be judged.
        options: The options of the solve. Their `seed` draws the paths too.
        result: A result of `solve`, or a kept `Policy`. By default, the problem is solved.
        paths: The number of paths to draw from the process behind the scenarios. Or your own paths: a file or a table
            with the columns `path`, `period`, the assets, the series, and any `state` or predictors; or an array of net
            returns, (paths, periods, assets + series).
        history: Past returns with the same columns, and a row for each period. Each run of consecutive periods that is
            as long as the plan is then a path, in place of `paths`.
        rules: Your own rules, as functions by name. Each is called at every decision, with an object that has the
            `period`, `wealth`, `holdings` by asset and `cash` in money, the carried `states`, the Markov `state` and
            the `predictors`. It returns weights by asset, and cash takes the rest; or None, for no trades. It may add
            "spending" in money.
        rivals: The built-in rules to follow, from "never trading", "today's mix", "best fixed mix", "myopic", "fixed
            withdrawal" and "usual order". One that does not apply to the problem is left out.
        seeds: The number of seeds to solve the problem with, to show how far today's decision moves.
        progress: A function that is called on rank 0 with the number of steps that are done, and their number in all.

    Returns:
        A result whose `table` has a row for each rule, as docs/reference/results.md describes for evaluation.csv. It
        also has `breaks`, `paths`, `mixes`, `seeds` and `warnings`; and `write` and `plots`, as `Result` does.

    Example:
        def half_in_ko(now):
            return {"KO": 0.5}

        judged = evaluate(problem, paths=500, rules={"half in KO": half_in_ko})
        print(judged.table[["certainty_equivalent", "behind_bp", "behind_low", "behind_high"]])
    """
    options, rules = options or getattr(result, "options", None) or Options(), rules or {}
    check_arguments(problem, options)
    check_names(rivals, rules, seeds)
    if not isinstance(result, Result | Policy | None):
        raise InputError(f"the result is a {type(result).__name__}; give what solve or Policy.load returned")
    sample = sample_for(problem, paths, history, options.seed)
    solved = solve(problem, options) if result is None else result
    if result is None and getattr(solved, "status", None) == "interrupted":
        raise Abandoned
    findings = run_study(problem, options, solved, sample, rivals, rules, seeds, progress)
    for warning in findings.warnings:
        warn(warning)
    return Evaluation(**vars(findings))
