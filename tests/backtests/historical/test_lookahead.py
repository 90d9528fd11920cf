from dataclasses import replace

import numpy as np
import pytest

from carrywise.backtests.historical.lookahead import check_lookahead
from carrywise.data.market import Finding
from carrywise.data.series import Series
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Band, Strategy
from carrywise.strategy.policies.registry import BUILT_IN
from carrywise.units import DAY, HOUR

PEEKS = {
    "next price": lambda m, c: np.roll(m.spot, -1) > m.spot,
    "next basis": lambda m, c: np.roll(m.basis, -1) < m.basis,
    "next bar's funding": lambda m, c: np.roll(m.funding, -1) > 0,
    "next week's funding": lambda m, c: m.mean_funding(7, m.time + 7 * DAY) > 0,
    "next volume": lambda m, c: np.roll(m.perp_volume, -1) > m.perp_volume,
    "the whole sample's mean": lambda m, c: m.basis > m.basis.mean(),
    "next staking rate": lambda m, c: c.account.staking_at(m.time + DAY) > 0.02,
    "a halt three bars ahead": lambda m, c: ~np.append(m.stale[3:], [False] * 3),
    "a halt a week ahead": lambda m, c: ~np.append(m.stale[168:], [False] * 168),
    "the next settlement's time": lambda m, c: np.isin(m.time + HOUR, m.settlement_time),
    "the wait for a settlement": lambda m, c: _wait(m) < 4 * HOUR,
    "the last date": lambda m, c: m.time < m.time[-1] - 10 * DAY,
    "the last bar": lambda m, c: np.arange(len(m)) < len(m) - 1,
    "the number of bars": lambda m, c: np.arange(len(m)) / len(m),
    "the last settlement": lambda m, c: m.time < m.settlement_time[-1] - DAY,
    "the end of the last refit": lambda m, c: np.arange(len(m)) < c.refits[-1].rows.stop - 24,
    "tomorrow's open interest": lambda m, c: _rises(m.open_interest.at, m.time, DAY),
    "the end of a series": lambda m, c: m.time < c.account.staking.time[-1] - 2 * DAY,
    "a later finding": lambda m, c: m.time < min([f.start - DAY for f in m.findings] + [2e12]),
    "a fit on everything": lambda m, c: m.spot > c.refits[0].remember("mean", m.spot.mean),
}
HONEST = {
    "a halt now": lambda m, c: ~m.stale,
    "the clock": lambda m, c: (m.time + HOUR) % (8 * HOUR) == 0,
    "settlements so far": lambda m, c: np.searchsorted(m.settlement_time, m.time, "right") % 2,
    "open interest so far": lambda m, c: _rises(m.open_interest.at, m.time - DAY, DAY),
    "a rule that needs a week": lambda m, c: m.basis > m.basis[c.first :][168] * 0,
}


def _wait(market):
    later = np.append(market.settlement_time, market.time[-1] + DAY)
    return later[np.searchsorted(market.settlement_time, market.time, "right")] - market.time


def _rises(series, time, ahead):
    return series(time + ahead) > series(time)


def following(rule):
    class Rule(Strategy):
        def band(self, market, context):
            inside = rule(market, context)
            return Band(inside, inside)

    return Rule


@pytest.fixture(scope="module")
def market(synthetic):
    market = synthetic[: 24 * 460]
    days = market.time[23::24]
    interest = Series("interest", days, 1e6 + 1e4 * np.sin(np.arange(len(days))))
    finding = Finding("halt", "A halt.", int(days[420]), int(days[421]))
    return replace(market, open_interest=interest, findings=(finding,))


@pytest.fixture(scope="module")
def account(market):
    days = market.time[::24]
    return Account(staking=Series("rates", days, np.full(len(days), 0.03)))


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_strategies_pass(market, account, name):
    check = check_lookahead(market, name, account, start="2021-01-01")
    assert check.passed
    assert check.trials >= 10


@pytest.mark.parametrize("peek", PEEKS)
def test_a_strategy_that_peeks_is_caught(market, account, peek):
    check = check_lookahead(market, following(PEEKS[peek]), account, start="2021-01-01")
    assert not check.passed
    assert check.moved_at <= check.changed_after
    assert "sees the future" in check.describe()


@pytest.mark.parametrize("rule", HONEST)
def test_a_strategy_that_reads_only_the_past_passes(market, account, rule):
    stale = np.random.default_rng(0).random(len(market)) < 0.01
    rule = following(HONEST[rule])
    assert check_lookahead(replace(market, stale=stale), rule, account, start="2021-01-01").passed


def test_a_peek_is_caught_in_a_strategy_that_is_seldom_in(market):
    def rule(market, context):
        return (market.time // DAY == 18_700) & PEEKS["a halt three bars ahead"](market, context)

    assert not check_lookahead(market, following(rule), start="2021-01-01").passed


def test_a_strategy_that_fails_without_the_future_does_not_pass(market):
    rule = following(lambda m, c: m.spot > m.spot[len(market) - 1])
    check = check_lookahead(market, rule, start="2021-01-01")
    assert (check.passed, check.cause) == (False, "error")
    assert "IndexError" in check.describe()


def test_unseeded_chance_is_not_called_look_ahead(market):
    rng = np.random.default_rng(0)
    check = check_lookahead(market, following(lambda m, c: rng.random(len(m))), start="2021-01-01")
    assert (check.passed, check.cause) == (False, "random")
    assert "Seed" in check.describe()
