"""The methods side by side."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from ...models import Problem
from ...scenarios import InputError
from ..runtime.options import METHODS, Options
from ..runtime.signals import Abandoned
from ..solving.job import check_arguments, find_answer


def compare(problem: Problem, options: Options | None = None, methods: Sequence[str] = METHODS) -> pd.DataFrame:
    """Solve one problem by several methods, one after another.

    Args:
        problem: What to optimize.
        options: For all of them; its `method` is ignored.
        methods: Their names.

    Returns:
        A row for each method, with `status`, `objective`, `certainty_equivalent`, `gap_bp`, `iterations` and `seconds`.
        One that cannot take the problem has the status "refused", and a `reason`.

    Example:
        print(compare(problem, methods=["ph-adp", "adp"]))
    """
    options, rows, refusals = options or Options(), {}, []
    check_arguments(problem, options)
    for chosen in [dataclasses.replace(options, method=method) for method in methods]:
        try:
            result = find_answer(problem, chosen)
        except Abandoned:
            rows[chosen.method] = {"status": "interrupted", "reason": "it had no policy yet"}
            break
        except InputError as error:
            refusals.append(error)
            rows[chosen.method] = {"status": "refused", "reason": str(error)}
            continue
        columns = ("status", "objective", "certainty_equivalent", "gap_bp", "iterations", "seconds")
        rows[chosen.method] = {column: getattr(result, column) for column in columns}
        if result.status == "interrupted":
            break
    if refusals and len(refusals) == len(methods):
        raise refusals[-1]
    return pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows)).rename_axis("method")
