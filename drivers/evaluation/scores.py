"""Each rule's value over the paths, how far it is behind the solved policy, and how sure those figures are.

A value is a smooth function of the mean of the paths' utilities. So each path has an *influence* on it, and the
intervals come from the spread of those influences (the delta method). A difference between two rules has the difference
of their influences on the same path, which is far less noisy than either.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.measures import NoCertaintyEquivalent, PlainObjective
from ...models.objective import Objective
from ...models.tolerances import LOOSE_LP_TOLERANCE, TINY
from .records import PathPayoffs, Record

SOLVED = "hedgetree"  # the name of the solved policy among the rules
_CONFIDENCE = 0.95
_RUINED = 1e-5  # a value so near to the utility's floor is that of ruin, and has no interval


class _Estimate(NamedTuple):
    value: float  # in the objective's measure
    low: float
    high: float
    influence: np.ndarray  # (paths,)


def scores(objective: Objective, records: Mapping[str, Record], independent: float) -> pd.DataFrame:
    """Return the table of evaluation.csv. The paths are worth so many `independent` ones."""
    try:
        estimates = {name: _estimate(objective, record.payoffs, independent) for name, record in records.items()}
    except NoCertaintyEquivalent:
        return scores(dataclasses.replace(objective, measured_by=PlainObjective), records, independent)
    measure, solved, rows = objective.measure, estimates[SOLVED], {}
    is_relative = measure.certainty_equivalent(1.0) is not None
    size = measure.size(solved.value) if solved.value > measure.floor + _RUINED else math.nan
    for name, (value, low, high, influence) in estimates.items():
        payoffs, table, misses = records[name][:3]
        behind = (solved.value - value) / size if name != SOLVED else 0.0
        paired = (solved.influence * (1 - is_relative * np.sign(solved.value) * behind) - influence) / size
        below, above = _margins(paired, independent) if name != SOLVED else (0.0, 0.0)
        final = table.loc[table["period"] == table["period"].max(), "wealth"]
        is_ruined = value <= measure.floor + _RUINED
        rows[name] = {
            "objective": -math.inf if is_ruined else measure.objective(value)[0],
            "certainty_equivalent": value if is_relative else math.nan,
            "low": low,
            "high": high,
            "behind_bp": 1e4 * behind,
            "behind_low": 1e4 * (behind + below),
            "behind_high": 1e4 * (behind + above),
            "broken": misses.loc[misses["is_broken"], "path"].nunique() / len(final),
            "ruined": float((payoffs.amounts < objective.curve.floor + 10 * LOOSE_LP_TOLERANCE).any(axis=0).mean()),
            "final_wealth_5%": final.quantile(0.05),
            "final_wealth_mean": final.mean(),
            "final_wealth_95%": final.quantile(0.95),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("rule")


def _estimate(objective: Objective, payoffs: PathPayoffs, independent: float) -> _Estimate:
    measure, value = objective.measure, payoffs.value(objective)
    # A lottery that may end without any utility is worth no more than the floor.
    if not value > measure.floor + _RUINED:
        return _Estimate(max(value, measure.floor), math.nan, math.nan, np.full(len(payoffs.rewards), np.nan))
    scaled, reference = objective.scaled_by_path(*payoffs)
    low, high = (measure.of_scaled(scaled.mean() + margin, reference) for margin in _margins(scaled, independent))
    return _Estimate(value, low, high, (scaled - scaled.mean()) / measure.slope_of_scaled(value, reference, math.inf))


def _margins(sample: np.ndarray, independent: float) -> tuple[float, float]:
    """Return the distances from a sample's mean to the two ends of a 95% interval for the true mean.

    Utility is skewed, so the end on the side of the long tail is moved outward by Johnson's correction.
    """
    from scipy.special import stdtrit  # imported late, as it slows every start

    if independent < 2 or not np.isfinite(sample).all():
        return math.nan, math.nan
    size = max(np.abs(sample - sample.mean()).max(), TINY)
    deviations = (sample - sample.mean()) / size  # cubes could overflow
    spread, quantile = deviations.std(ddof=1), stdtrit(independent - 1, (1 + _CONFIDENCE) / 2)
    shift = (deviations**3).mean() / max(spread**3, TINY) * (2 * quantile**2 + 1) / (6 * math.sqrt(len(sample)))
    error = size * spread / math.sqrt(independent)
    return error * (min(shift, 0) - quantile), error * (max(shift, 0) + quantile)


def breaks(records: Mapping[str, Record]) -> pd.DataFrame:
    """Return the table of breaks.csv: how often each rule misses each limit, and by how much money."""
    tables = {}
    for name, record in records.items():
        misses = record.misses.assign(what=np.where(record.misses["is_broken"], "broken", "not assured"))
        by_path = misses.groupby(["limit", "what", "path"]).agg(amount=("amount", "max"), period=("period", "min"))
        table = by_path.groupby(["limit", "what"]).agg(
            share=("period", "size"),
            mean_amount=("amount", "mean"),
            worst_amount=("amount", "max"),
            earliest=("period", "min"),
        )
        tables[name] = table.assign(share=table["share"] / len(record.payoffs.rewards))
    return pd.concat(tables, names=["rule"])
