import numpy as np
import pytest

from carrywise.backtests.historical.lookahead import check_lookahead
from carrywise.data.series import Series
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Band, Strategy
from carrywise.strategy.policies.registry import BUILT_IN
from carrywise.units import DAY

PEEKS = {
    "next price": lambda m, c: np.roll(m.spot, -1) > m.spot,
    "next basis": lambda m, c: np.roll(m.basis, -1) < m.basis,
    "next bar's funding": lambda m, c: np.roll(m.funding, -1) > 0,
    "next week's funding": lambda m, c: m.mean_funding(7, m.time + 7 * DAY) > 0,
    "next volume": lambda m, c: np.roll(m.perp_volume, -1) > m.perp_volume,
    "the whole sample's mean": lambda m, c: m.basis > m.basis.mean(),
    "next staking rate": lambda m, c: c.account.staking_at(m.time + DAY) > 0.02,
}


@pytest.fixture(scope="module")
def market(synthetic):
    return synthetic[: 24 * 460]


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
    class Peek(Strategy):
        def band(self, market, context):
            inside = PEEKS[peek](market, context)
            return Band(inside, inside)

    check = check_lookahead(market, Peek, account, start="2021-01-01")
    assert not check.passed
    assert check.moved_at <= check.changed_after
    assert "sees the future" in check.describe()
