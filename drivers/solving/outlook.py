"""What a policy leads to, as tables in money."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..adp.distributions import Distributions
from ..lp.compiled import Compiled

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Outlook(NamedTuple):
    wealth: pd.DataFrame  # money before trading, by date: mean, then 5%, 25%, 50%, 75% and 95% quantiles
    weights: pd.DataFrame  # mean weights after trading, by date
    final_wealth: pd.Series  # probabilities, indexed by money


def make_outlook(model: Compiled, distributions: Distributions) -> Outlook:
    unit, names = model.problem.wealth, [*model.problem.assets, "cash"]
    rows = [
        [probability @ wealth, *np.quantile(wealth, QUANTILES, weights=probability, method="inverted_cdf")]
        for wealth, probability in distributions.wealth
    ]
    weights = []
    for states, probability in distributions.after:
        total = model.dynamics.wealth(states)
        solvent = total > 1e-12
        shares = states[solvent, : len(names)] / total[solvent, None]
        weights.append(probability[solvent] @ shares / max(probability[solvent].sum(), 1e-300))
    final_wealth, probability = distributions.wealth[-1]
    return Outlook(
        unit * pd.DataFrame(rows, columns=["mean", *(f"{q:.0%}" for q in QUANTILES)]).rename_axis("period"),
        pd.DataFrame(weights, columns=names).rename_axis("period"),
        pd.Series(probability, unit * final_wealth),
    )
