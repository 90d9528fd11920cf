import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from carrywise.backtests.historical.backtest import backtest
from carrywise.backtests.risk.capacity import capacity
from carrywise.backtests.risk.curves import best_size, half_size
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.units import DAY
from tests.strategy.estimation.test_impact import zigzag

SIZES = np.array([1e6, 1e7, 1e8, 1e9])
# Enough to outweigh the negative funding of the synthetic market.
RICH = Account(staking=0.4)


@pytest.mark.parametrize("power", [0.5, 1, 2])
def test_half_size_is_exact_for_a_power_law(power):
    assert half_size(SIZES, 0.08 * (1 - 0.5 * (SIZES / 3e7) ** power), 0.08) == pytest.approx(3e7)


@pytest.mark.parametrize(
    ("excess", "expected"),
    [
        ([8, 8, 7, 5], math.inf),
        ([3, 2, 1, 0], 0),
        ([8, 7, math.nan, math.nan], 4e7),
        ([9, 8, 0, 0], 5.5e7),
    ],
)
def test_half_size_at_the_edges(excess, expected):
    assert half_size(SIZES, np.array(excess, dtype=float), 8) == pytest.approx(expected)


def test_the_half_size_of_hold_matches_a_hand_calculation():
    account = Account(staking=0.05, cash_rate=0, spot_fee=0, perp_fee=0, impact="perp_lambda=1")
    curve = capacity(zigzag(days=365, swing=0), "hold", account, start=0)["hold"]
    # 60% of capital earns 3%. Entering slips 1 bp for each million, which takes 1.5% of capital
    # when the position is 250 million. Leaving costs 10 bp, and a few days of staking.
    assert curve.without_impact == pytest.approx(0.03, rel=0.02)
    assert curve.half.size == pytest.approx(2.5e8 / 0.6, rel=0.08)


@pytest.fixture(scope="module")
def result(synthetic):
    return capacity(synthetic, ["feedback", "hold", "cash"], RICH, sizes=[1e10, 1e9, 1e8, 1e6])


def test_a_small_size_earns_what_its_backtest_does(result, synthetic):
    for name, run in backtest(synthetic, ["feedback", "hold"], RICH).runs.items():
        assert result[name].excess_return[0] == pytest.approx(
            run.performance.excess_return, abs=1e-4
        )


def test_pacing_takes_more_money_than_trading_in_one_bar(result):
    hold, feedback = result["hold"], result["feedback"]
    assert hold.half.low < hold.half.size < hold.half.high
    assert not feedback.half.size < 3 * hold.half.size
    assert np.isnan(hold.excess_return[-1])
    assert (np.diff(feedback.excess_return) < 0).all()
    assert (feedback.low <= feedback.excess_return).all()
    assert (feedback.excess_return <= feedback.high).all()
    assert result["cash"].half.status == "no_return"


def test_it_says_what_not_to_believe(result):
    points = result.to_dict()["strategies"]["hold"]["sizes"]
    assert [point["believable"] for point in points] == [True, True, False, False]
    for words in ("10 billion *", "ruin", "no capacity", "synthetic"):
        assert words in repr(result)


def test_a_half_outside_the_sizes_is_not_invented(synthetic):
    for size, status in ((1e6, "above"), (1e10, "below")):
        half = capacity(synthetic, "hold", RICH, sizes=[size])["hold"].half
        assert half.status == status
        assert np.isnan(half[:3]).all()


def test_own_impact_does_not_make_size_pay(real_market):
    curve = capacity(real_market("eth"), "feedback", sizes=[1e6, 1e9, 1e10])["feedback"]
    assert (np.diff(curve.low) < 0).all()
    assert (np.diff(curve.high) < 0).all()


@pytest.mark.parametrize(
    ("market", "options", "words"),
    [
        (zigzag(), {"account": Account(impact="none")}, "every size earns the same"),
        (zigzag(), {"account": Account(impact="perp_lambda=0")}, "every size earns the same"),
        (replace(zigzag(), spot_volume=None, perp_volume=None), {}, "candles with volume"),
        (zigzag(), {"start": 0}, "a later --start"),
        (zigzag(), {"sizes": [1e6, math.nan], "start": DAY}, "--size"),
    ],
)
def test_a_curve_that_would_flatter_is_refused(market, options, words):
    with pytest.raises(InputError, match=words):
        capacity(market, "hold", **options)


def test_the_command(cli, tmp_path):
    flags = ("--strategy", "hold", "--size", "1e6", "--size", "1e10", "--no-report", "--json")
    points = cli("capacity", "synthetic", *flags, "--out", tmp_path).json["strategies"]["hold"]
    table = pd.read_csv(tmp_path / "capacity.csv")
    assert list(table["size"]) == [1e6, 1e10]
    assert table["excess_return"][0] == pytest.approx(points["sizes"][0]["excess_return"])
    assert points["sizes"][1]["excess_return"] is None
    assert cli("capacity", "synthetic", "--impact", "none").status == 2
