"""Dynamic programming over a grid of wealth, for long lattices without costs. It shares no code with the solver.

Without costs or rules, wealth is the only state. There may be one or two assets, and every mix of them must be able to
lose against cash, so that cash alone sets the least wealth from which all withdrawals can be paid.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import logsumexp


class Grid:
    """Values are certainty equivalents, by wealth above that least amount, in multiples of initial wealth."""

    def __init__(self, problem, aversion, exponential=False, points=240):
        self.lattice, self.aversion, self.exponential = problem.scenarios, aversion, exponential
        periods, self.interest = problem.periods, 1 + problem.risk_free
        self.flows = np.broadcast_to(problem.cash_flows, periods) / problem.wealth
        self.weights = np.ones(periods) if problem.of == "wealth" else np.arange(periods) == periods - 1
        self.least = np.zeros(periods + 1)
        self.least[-1] = -1e9 if exponential else 0
        for t in reversed(range(periods)):
            self.least[t] = max((self.least[t + 1] - self.flows[t]) / self.interest, 0)
        self.value = [None] * periods  # by date, a function of wealth
        richest = 1.0
        tops = [
            richest := richest * max(1 + r.max(), self.interest) + max(f, 0)
            for r, f in zip(self.lattice.returns, self.flows, strict=True)
        ]
        for t in range(periods - 1, 0, -1):
            surplus = np.geomspace(1e-6, max(tops[t - 1], 1), points)
            self.value[t] = self._interpolate(t, surplus, self.best(t, self.least[t] + surplus)[0])

    def _interpolate(self, t, surplus, values):
        curve = PchipInterpolator(np.log(surplus), values / (1 + surplus))
        lowest, highest = surplus[[0, -1]]

        def value(wealth):
            above = np.clip(wealth - self.least[t], lowest, highest)
            return curve(np.log(above)) * (1 + above)

        return value

    def worth(self, t, wealth, amounts):
        """Of holding amounts (..., assets) out of wealth (...) at date t."""
        excess = 1 + self.lattice.returns[t] - self.interest
        later = wealth[..., None] * self.interest + amounts @ excess.T + self.flows[t]
        terms, weights = [], []
        for weight, amount in ((self.weights[t], later), (self.weights[t + 1 :].sum(), None)):
            if weight:
                terms.append(self.value[t + 1](later) if amount is None else amount)
                weights.append(weight * self.lattice.probabilities[t] / self.weights[t:].sum())
        terms, weights = np.concatenate(terms, axis=-1), np.concatenate(weights)
        if self.exponential:
            return -logsumexp(-self.aversion * terms, b=weights, axis=-1) / self.aversion
        logs, power = np.log(np.maximum(terms, 1e-300)), 1 - self.aversion
        return np.exp(logsumexp(power * logs, b=weights, axis=-1) / power if power else logs @ weights)

    def best(self, t, wealth):
        """The value and the amounts, by a shrinking search over the mix and the share of what may be risked."""
        assets = len(self.lattice.assets)
        steps = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * assets), axis=-1).reshape(-1, assets)
        centre, width, each = np.full((len(wealth), assets), 0.5), 0.5, np.arange(len(wealth))
        room = wealth * self.interest + self.flows[t] - self.least[t + 1]
        for _ in range(22):
            tried = np.clip(centre[:, None] + width * steps, [1e-3 * width, 0][:assets], 1)  # at 0, any mix is as good
            mix = np.ones((*tried.shape[:2], 1)) if assets == 1 else np.stack([tried[..., 1], 1 - tried[..., 1]], -1)
            loss = (mix @ (self.interest - 1 - self.lattice.returns[t]).T).max(axis=-1)
            amounts = (tried[..., 0] ** 2 * np.minimum(wealth[:, None], room[:, None] / loss))[..., None] * mix
            values = self.worth(t, wealth[:, None], amounts)
            chosen = values.argmax(axis=1)
            centre, width = tried[each, chosen], width * 0.62
        return values[each, chosen], amounts[each, chosen]

    def optimum(self, today=None):
        """With today's amounts given, or the best."""
        return float(self.best(0, np.ones(1))[0][0] if today is None else self.worth(0, np.ones(1), today[None])[0])
