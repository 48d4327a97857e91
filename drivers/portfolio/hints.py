"""The solver's hints for portfolios. This is where the solver's knowledge of cash, trades and spending lives.

`drivers/lp/hints.py` says what each hint is for. A state vector has the holdings, cash, any spending, and then the
states that edits carry.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...models.curves import HyperbolicCurve
from ...models.data import ProblemData
from ...models.dynamics import Dynamics
from ...models.objective import SPENDING, WEALTH, Growth, Spending
from ...models.tolerances import LITTLE_MONEY, LP_TOLERANCE, ON_THE_FLOOR, REFERENCE_CLEARANCE, TINY, ZERO
from ...scenarios import Lattice, Tree
from ..lp.hints import Hints, Stakes
from ..lp.stage import Stage
from ..values.cut_table import height
from .accounts import AccountHints
from .columns import Trades, once_a_stage, trade_columns
from .stakes import PathMoney, TypicalTerms, by_analogy, stakes_of

_LEAST_VOLATILITY = 1e-3
_MOST_PURCHASES = 2.0  # to use up spare cash, a guess's purchases are scaled up by at most this factor
_NOISE = 2e-3  # no trade that is larger than this share of wealth is taken for noise
_NO_MONEY = 1e-4  # the money of a state that stands for having none
_LEAST_SLOPE = 1e-100
_BISECTIONS, _LEAST_SPENDING = 12, 1e-4  # in a search for spending, which starts from this share of wealth
_DAMPING, _DEEPEST_CUT, _LARGEST_RISE = 0.9, 30, 3  # spending is corrected to no less than 1/30, or by 1/3 of savings
_MOST_CHANGE = 10  # spending is guessed to lie within this factor of a known decision's


def hints_for(data: ProblemData, dynamics: Dynamics) -> PortfolioHints:
    """Return the hints that suit a problem's kind of objective."""
    kinds: dict[type, type[PortfolioHints]] = {Spending: _SpendingHints, Growth: _GrowthHints}
    return kinds.get(type(data.objective), PortfolioHints)(data, dynamics)


@once_a_stage
def _levers(stage: Stage) -> dict[int, tuple[int, float]]:
    """Return, by state, the column of the first of an edit's variables that moves the state, and its effect."""
    built_in = np.r_[: len(stage.after), stage.after, *trade_columns(stage)]
    columns = np.setdiff1d(np.arange(len(stage.lower)), built_in)
    effects = stage.effects(columns)
    return {int(state): (int(columns[k]), float(effects[k, state])) for k, state in np.argwhere(effects)[::-1]}


class PortfolioHints(Hints):
    """The hints for an objective of wealth."""

    yield_of_money = todays_precision = 1.0

    def __init__(self, data: ProblemData, dynamics: Dynamics) -> None:
        self._objective, self._curve, self._dynamics = data.objective, data.objective.curve, dynamics
        self.numeraire = self._cash = dynamics.cash
        self._assets, self._has_costs = slice(dynamics.cash), data.buy_cost + data.sell_cost > 0
        self._accounts = AccountHints(data.problem, dynamics) if data.problem.accounts else None

    def typical_amount(self, term: str | None = None) -> float:
        return self.yield_of_money if self.yield_of_money > self._curve.floor else 1.0

    def volatility(self, tree: Tree) -> float:
        """Return the root mean square of an asset's return in a period."""
        squares = (tree.returns[1:, self._assets] ** 2).mean(axis=1)  # (branches,)
        return max(float(np.sqrt(tree.reach[1:] @ squares / tree.periods)), _LEAST_VOLATILITY)

    def stakes(self, tree: Tree, paths: np.ndarray, after: np.ndarray, outline: Callable, richest: float) -> Stakes:
        money, periods = PathMoney.of(self._dynamics, tree, paths, after), after.shape[1]
        terms = self._with_added_terms(self._typical_terms(money), after)
        # A large bequest puts certainty equivalents far above spending. So all amounts are first put on spending's
        # scale.
        overall, usual = self.typical_amount(), self.typical_amount(SPENDING)
        if periods < len(self._remaining):
            weight = self._remaining[periods] + self._added_weights[periods:].sum()
            future, slope = outline(paths[:, -1], money.arriving[:, -1])
            terms = terms.and_future(by_analogy(self._curve, future, overall, usual), slope, weight)
        stakes = stakes_of(self._curve, tree, paths, terms, richest)
        reference = float(by_analogy(self._curve, np.array([stakes.reference]), usual, overall)[0])
        marginal = stakes.marginal * self._curve.marginal(stakes.reference, reference)
        return stakes._replace(reference=reference, marginal=marginal)

    @cached_property
    def _added_weights(self) -> np.ndarray:
        """The weights, (periods, arguments), of the terms that edits have added with the problem's own utility."""
        weights = [term.weights for term in self._objective.terms if term.is_added]
        return np.reshape(weights, (len(weights), len(self._objective.remaining) - 1)).T

    @cached_property
    def _weights(self) -> np.ndarray:
        """The weight of the built-in term in each period."""
        return self._objective.terms[0].weights

    @cached_property
    def _remaining(self) -> np.ndarray:
        """The built-in weight that remains at each decision, with each term weighed by the money that it takes."""
        return self._weights[::-1].cumsum()[::-1]

    def _typical_terms(self, money: PathMoney) -> TypicalTerms:
        return TypicalTerms(money.wealth, money.growth, self._weights[: money.held.shape[1]], money.held, money.growth)

    def _with_added_terms(self, terms: TypicalTerms, after: np.ndarray) -> TypicalTerms:
        """Replace each period's term by its certainty equivalent with the period's added terms of the same utility."""
        added, first = self._added_weights[: after.shape[1]], self._dynamics.arguments.start
        amounts, slopes, weights = terms.amounts.copy(), terms.slopes.copy(), terms.weights.copy()
        for period in np.flatnonzero(added.any(axis=1)):
            shares = np.append(weights[period], added[period])
            all_amounts = np.column_stack([amounts[:, period], after[:, period, first : first + added.shape[1]]])
            all_amounts = np.maximum(all_amounts[:, shares > 0], self._curve.floor + LITTLE_MONEY)
            amounts[:, period] = self._curve.equivalents(all_amounts, shares[shares > 0] / shares.sum())
            slopes[:, period] *= np.abs(amounts[:, period]) / np.maximum(np.abs(terms.amounts[:, period]), LITTLE_MONEY)
            weights[period] = shares.sum()
        return terms._replace(amounts=amounts, slopes=slopes, weights=weights)

    def passive_guess(self, before: np.ndarray, period: int | np.ndarray) -> np.ndarray:
        after = before.copy()
        after[..., self._dynamics.arguments] = self.typical_amount(SPENDING)
        return after

    def guess_by_analogy(
        self, stage: Stage, before: np.ndarray, known_before: np.ndarray, known_after: np.ndarray, cuts: np.ndarray
    ) -> np.ndarray:
        """Scale the known decision to the same funds. Whatever that decision traded goes to the same level."""
        funds, assets = self._dynamics.funds, self._assets
        if not len(Trades.of(stage).buy):  # nothing is traded at the horizon
            return known_after + stage.respond(before - known_before)
        in_money = np.ones(funds.stop)  # what a unit of each of the funds takes; spending is paid for a whole period
        in_money[self._dynamics.consumed] = self._payments_of_spending(stage)
        # (states,) what a unit of each state leaves to hold or spend
        to_funds = (stage.response[:, funds] * in_money).sum(axis=1)
        available, known_available = before @ to_funds, known_before @ to_funds
        is_comparable = np.minimum(available, known_available) > LP_TOLERANCE
        scale = np.divide(available, known_available, out=np.ones(len(before)), where=is_comparable)[:, None]
        start, end = scale * known_before, scale * known_after
        after = end + stage.respond(before - start)  # with the same trades
        total = (after[:, funds] * in_money).sum(axis=1)

        # With costs, an asset is traded only as far as the no-trade region. Other amounts are free to go to their
        # level.
        trade, is_free = (end - start)[:, assets], np.ones(end[:, funds].shape, bool)
        is_traded = (trade * (end - before)[:, assets] > 0) & (np.abs(trade) > LP_TOLERANCE * total[:, None])
        is_free[:, assets] = is_traded | ~self._has_costs
        amounts = np.where(is_free, end[:, funds], before[:, funds])

        # Spending goes with the value of all that is to come, and not with today's funds.
        if (spending := self._dynamics.consumed).stop > spending.start:
            value, known_value = height(cuts, before), height(cuts, known_before)
            ratio = np.divide(value, known_value, out=np.ones(len(before)), where=known_value > LP_TOLERANCE)
            amounts[:, spending] = np.clip(ratio, 1 / _MOST_CHANGE, _MOST_CHANGE)[:, None] * known_after[:, spending]
            is_free[:, spending] = False

        # The free amounts take up what is over or short, each by its size. If they are too small, all amounts do.
        share, surplus = np.abs(amounts) * is_free, total - (amounts * in_money).sum(axis=1)
        share += (share.sum(axis=1) <= np.maximum(-surplus, 0))[:, None] * np.abs(amounts)
        after[:, funds] = amounts + share * np.maximum(surplus / np.maximum(share.sum(axis=1), TINY), -1)[:, None]
        if self._accounts:
            self._accounts.split(after, before, start, end)
        return after

    def _payments_of_spending(self, stage: Stage) -> np.ndarray:
        """Return how many times a stage pays its spending, or an empty array if the problem has no spending."""
        return np.maximum(-stage.effects(stage.after[self._dynamics.consumed])[:, self._cash], ZERO)

    def decisions_toward(self, stage: Stage, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Make the sales that `after` calls for, and scale its purchases so that they leave the cash that it has."""
        trades, cash, change = Trades.of(stage), stage.after[self._cash], (after - before)[:, self._assets]
        selling = np.zeros((len(before), len(stage.lower)))
        selling[:, : len(stage.after)], selling[:, stage.after] = before, after
        if self._accounts:  # the trades and the tax that go with the guess are left to the LP
            return selling
        self._steer_arguments(stage, selling, after)
        if not len(trades.buy):
            return stage.tidied(stage.balanced(selling))
        selling[:, trades.sell] = np.maximum(-change, 0)
        buying = selling.copy()
        buying[:, trades.buy] = np.maximum(change, 0)
        selling, buying = stage.balanced(selling), stage.balanced(buying)
        spare, outlay = selling[:, cash] - after[:, self._cash], selling[:, cash] - buying[:, cash]
        share = np.clip(spare / np.maximum(outlay, TINY), 0, _MOST_PURCHASES)
        return stage.tidied(selling + share[:, None] * (buying - selling))

    def _steer_arguments(self, stage: Stage, decisions: np.ndarray, after: np.ndarray) -> None:
        """Set each variable of an edit that has a utility term, such as a gift, so as to reach the states `after`."""
        for state in range(len(stage.after))[self._dynamics.arguments]:
            if state in _levers(stage):
                column, effect = _levers(stage)[state]
                missing = after[:, state] - stage.balanced(decisions)[:, stage.after[state]]
                decisions[:, column] += missing / effect

    def starting_basis(self, stage: Stage, slopes: np.ndarray) -> np.ndarray:
        """Put all cash to its best use, and sell whatever is worth less than the cash that it brings."""
        trades, rows, cash = Trades.of(stage), np.arange(len(slopes)), stage.after[self._cash]
        if not len(trades.buy):
            return np.tile(stage.is_likely_basic, (len(slopes), 1))
        for_cash = slopes[:, stage.money] / np.append(trades.outlay, 1)  # the worth of a unit of cash in each use
        best = for_cash.argmax(axis=1)
        is_sold = slopes[:, self._assets] < trades.proceeds * for_cash[rows, best, None]
        is_basic = np.tile(stage.is_likely_basic, (len(slopes), 1))
        is_basic[:, trades.sell], is_basic[:, stage.after[self._assets]], is_basic[:, cash] = is_sold, ~is_sold, False
        is_basic[rows, np.append(trades.buy, cash)[best]] = True
        return is_basic

    def richer(self, after: np.ndarray, share: float, period: int) -> np.ndarray:
        richer = after.copy()
        richer[:, self._cash] += share * self._size(after)
        arguments = richer[:, self._dynamics.arguments]
        arguments += share * np.maximum(np.abs(arguments), self.typical_amount(SPENDING))
        return richer

    def _size(self, after: np.ndarray) -> np.ndarray:
        """Return the money that each of some decisions holds, owes or spends."""
        dynamics = self._dynamics
        return np.maximum(dynamics.total_money(np.abs(after)) + dynamics.total_consumed(after), LITTLE_MONEY)

    def typical_states(self, lattice: Lattice, stages: tuple[Stage, ...], steps: np.ndarray) -> dict[int, np.ndarray]:
        dynamics, mean, variance, states = self._dynamics, self._dynamics.initial, 0.0, {}
        for date in range(1, lattice.periods):
            probability, returns = lattice.outcomes(date - 1)
            after = mean @ stages[date - 1].response  # with what edits pay in, pay out and carry
            if dynamics.total_money(after) <= 0 < dynamics.total_money(mean):
                after[dynamics.money_and_parts] = mean[dynamics.money_and_parts]
            mean = dynamics.arrive(self.passive_guess(after, date - 1), probability @ returns, date)
            variance += (probability @ (returns - probability @ returns) ** 2)[self._assets].max()
            states[date] = np.tile(mean, (len(steps), 1))
            states[date][:, dynamics.money_and_parts] *= np.exp(steps * min(math.sqrt(variance), 1))[:, None]
        return states

    def poorest_states(self, lattice: Lattice, earlier: Stage, date: int) -> np.ndarray:
        """Return a state with no money. If a loan or a withdrawal can leave a debt, return the deepest debt too."""
        dynamics = self._dynamics
        states = np.tile(dynamics.initial, (2, 1))
        states[:, dynamics.money], states[:, dynamics.parts] = _NO_MONEY / dynamics.money.stop, 0
        loan = earlier.lower[earlier.after[self._cash]]
        least_flow = dynamics.total_money(dynamics.flow(lattice.returns[date - 1], date)).min()
        debt = min(least_flow, 0) + (min(loan, 0) if np.isfinite(loan) else 0)
        states[1, self._cash] += debt
        return states if debt else states[:1]

    def without_waste(self, stage: Stage, decisions: np.ndarray) -> np.ndarray:
        """Net out purchases and sales of the same asset, wherever that breaks no rule and loses no reward."""
        if self._accounts:
            return self._accounts.without_round_trips(stage, decisions)
        buy, sell = trade_columns(stage)
        churn = np.minimum(decisions[:, buy], decisions[:, sell])
        if not churn.any():
            return decisions
        netted = decisions.copy()
        netted[:, buy] -= churn
        netted[:, sell] -= churn
        netted = stage.repaired(netted, decisions[:, : len(stage.after)])
        is_as_good = stage.allows(netted) & (stage.rewards(netted) >= stage.rewards(decisions) - ZERO)
        return np.where(is_as_good[:, None], netted, decisions)

    def plainer(self, stage: Stage, decisions: np.ndarray) -> np.ndarray:
        return self._accounts.sheltered(stage, decisions) if self._accounts else decisions

    def without_noise(self, mean: np.ndarray, proposals: np.ndarray) -> np.ndarray:
        """Drop tiny trades and tiny leftover holdings. The other trades make up the difference."""
        money, today = self._dynamics.by_account(mean), self._dynamics.by_account(self._dynamics.initial)
        noise = np.minimum(2 * np.ptp(self._dynamics.by_account(proposals), axis=0), _NOISE) + ZERO
        # The taxable account's cash takes up whatever remains. Any other account's cash is cleaned like a holding.
        for holdings, held, least in zip(*([rows[0, :-1], *rows[1:]] for rows in (money, today, noise)), strict=True):
            cleaned = np.where(np.abs(holdings - held) < least, held, np.where(np.abs(holdings) < least, 0, holdings))
            traded = np.abs(cleaned) * (cleaned != held)
            if traded.any():
                cleaned += (holdings.sum() - cleaned.sum()) * traded / traded.sum()
            holdings[:] = cleaned
        self._dynamics.set_accounts(mean := mean.copy(), money)
        return mean

    def action_columns(self, stage: Stage) -> np.ndarray:
        return np.concatenate(trade_columns(stage))


class _GrowthHints(PortfolioHints):
    """The hints for an objective of growth, whose terms are all near 1."""

    def _typical_terms(self, money: PathMoney) -> TypicalTerms:
        terms = super()._typical_terms(money)
        return terms._replace(amounts=np.ones(money.held.shape), slopes=money.growth / money.held)


class _SpendingHints(PortfolioHints):
    """The hints for an objective of spending.

    Marginal utility is so steep in spending that good guesses matter most.
    """

    _objective: Spending

    def __init__(self, data: ProblemData, dynamics: Dynamics) -> None:
        super().__init__(data, dynamics)
        objective, self._spending = self._objective, dynamics.consumed.start
        self._bequest, self._lengths = objective.weights_of(WEALTH).sum(), np.where(data.lengths > 0, data.lengths, 1)
        # Each decision's spending, for one unit of time, is about this share of its wealth.
        self._shares = self._weights / self._remaining / self._lengths
        # A unit of wealth that earns nothing pays for this much in each unit of time.
        self._even_spending = 1 / (data.lengths.sum() + bool(self._bequest) * objective.bequest_in_periods)
        self.yield_of_money = self._even_spending
        if objective.bequest_in_periods > 1 and self._even_spending > self._curve.floor:
            amounts = self._even_spending * np.array([[1, objective.bequest_in_periods]])
            weights = np.array([objective.weights_of(SPENDING).sum(), self._bequest])
            weights /= weights.sum()
            self.yield_of_money = float(self._curve.equivalents(amounts, weights)[0])
        # Today's term is one of many, so its spending could be several percent off and yet lose under a basis point.
        self.todays_precision = min(2 * float(self._shares[0] * self._lengths[0]), 1.0)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self._objective.spending_weights

    @cached_property
    def _remaining(self) -> np.ndarray:
        return self._objective.remaining_in_money

    def typical_amount(self, term: str | None = None) -> float:
        is_spending = term == SPENDING and self._even_spending > self._curve.floor
        return self._even_spending if is_spending else super().typical_amount()

    def _typical_terms(self, money: PathMoney) -> TypicalTerms:
        periods = money.held.shape[1]
        weights, at_hand = self._weights[:periods], money.held + money.spent * self._lengths[:periods]
        terms = TypicalTerms(money.spent, money.growth, weights, at_hand, money.growth, use_money_up=True)
        if periods < len(self._weights) or not self._bequest:
            return terms
        usual, weight = self.typical_amount(SPENDING), self._remaining[-1] - self._weights[-1]
        usually_left = usual * max(weight / self._weights[-1], 1)
        return terms.and_future(by_analogy(self._curve, money.wealth[:, -1], usually_left, usual), 1.0, weight)

    def passive_guess(self, before: np.ndarray, period: int | np.ndarray) -> np.ndarray:
        """Make no trades, and spend the share of wealth that this period has in the remaining weight."""
        wealth = np.maximum(self._dynamics.total_money(before), LITTLE_MONEY)
        return self._after_spending(super().passive_guess(before, period), self._shares[period] * wealth, period)

    def _after_spending(self, before: np.ndarray, spending: np.ndarray, period: int | np.ndarray) -> np.ndarray:
        """Return the states in which all money has shrunk in proportion, at no cost, to pay for some `spending`."""
        after, wealth = before.copy(), np.maximum(self._dynamics.total_money(before), ZERO)
        share_left = np.maximum(1 - spending * self._lengths[period] / wealth, 0)
        after[..., self._dynamics.money_and_parts] *= share_left[..., None]
        after[..., self._spending] = spending
        return after

    def balanced_guess(
        self, period: int, before: np.ndarray, after: np.ndarray, weight: float, later: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Find by bisection the spending at which weight × U'(spending) = (1 − weight) × U'(later) × later's slope."""
        slope = np.maximum(slopes[:, self._dynamics.money].max(axis=1), ZERO) * self._lengths[period]
        high = np.maximum(self._dynamics.total_money(before), REFERENCE_CLEARANCE) / self._lengths[period]
        low = _LEAST_SPENDING * high
        for _ in range(_BISECTIONS):
            spending = np.sqrt(low * high)
            left = np.maximum(later - slope * (spending - after[:, self._spending]), self._curve.floor + ON_THE_FLOOR)
            is_too_little = weight * self._curve.marginal(spending, left) > (1 - weight) * slope
            low, high = np.where(is_too_little, spending, low), np.where(is_too_little, high, spending)
        return self._after_spending(super().passive_guess(before, period), high, period)

    def corrected_guess(self, period: int, after: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move spending toward the marginal utility of saving, wherever the two differ by a factor of over e."""
        curve, money = self._curve, self._dynamics.money
        assert isinstance(curve, HyperbolicCurve)
        spent, saved = after[:, self._spending], self._dynamics.total_money(after) / self._lengths[period]
        of_spending, of_saving = np.maximum([slopes[:, self._spending], slopes[:, money].max(axis=1)], _LEAST_SLOPE)
        ratio = of_saving * self._lengths[period] / of_spending
        rows = np.flatnonzero((np.abs(np.log(ratio)) > 1) & (spent > curve.floor) & (saved > LP_TOLERANCE))
        spent, saved, after = spent[rows], saved[rows], after[rows]
        wanted = curve.amount_at(ratio[rows] ** _DAMPING, spent)
        after[:, self._spending] = wanted = np.clip(wanted, spent / _DEEPEST_CUT, spent + saved / _LARGEST_RISE)
        after[:, self._dynamics.money_and_parts] *= (1 + (spent - wanted) / saved)[:, None]
        return rows, after

    def richer(self, after: np.ndarray, share: float, period: int) -> np.ndarray:
        richer = super().richer(after, share, period)
        richer[:, self._spending] += share * self._size(after) * self._shares[period]
        return richer
