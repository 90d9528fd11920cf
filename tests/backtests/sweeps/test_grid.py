import itertools

import numpy as np
import pytest

from carrywise.backtests.sweeps.grid import make_grid
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Strategy
from carrywise.strategy.policies.baselines import Threshold
from carrywise.strategy.policies.feedback import Feedback


class Mine(Strategy):
    delay: int = 0
    bars: int | None = None
    lean: bool = False
    bias: float = 0.0


@pytest.mark.parametrize(
    ("key", "spec", "expected"),
    [
        ("bias", "0:0.09:4", [0, 0.03, 0.06, 0.09]),
        ("bias", "0.3:-0.3:7", [0.3, 0.2, 0.1, 0, -0.1, -0.2, -0.3]),
        ("bias", " 1, 2.5 ,", [1, 2.5]),
        ("bias", "2:2:5", [2]),
        ("bias", 3, [3]),
        ("bars", "0:10:4", [0, 3, 7, 10]),
        ("bars", "1:3:50", [1, 2, 3]),
        ("bars", np.arange(2), [0, 1]),
        ("lean", "true,false", [True, False]),
        ("Mine.delay", "4", [4]),
        ("cash-rate", "0,0.05", [0, 0.05]),
        ("impact", "none,high", ["none", "high"]),
    ],
)
def test_values(key, spec, expected):
    assert make_grid({key: spec}, Mine(), Account()).values == {key: expected}


def test_times_are_a_list_despite_their_colons():
    grid = make_grid({"closing_date": "2024-01-01T08:00:00,2024-06-01"}, Feedback(), Account())
    assert grid.values["closing_date"] == ["2024-01-01T08:00:00Z", "2024-06-01T00:00:00Z"]


def test_one_impact_coefficient_varies_and_the_others_stay():
    grid = make_grid({"perp_mu": "0:2:3"}, Mine(), Account(impact="spot_lambda=0.5"))
    found = [(account.impact.spot_lambda, account.impact.perp_mu) for account in grid.accounts]
    assert found == [(0.5, 0), (0.5, 1), (0.5, 2)]


def test_runs_are_numbered_with_the_last_setting_moving_fastest():
    specs = {"level": [0, 1], "leverage": [1, 2, 3], "window_days": [5, 6], "delay": [0, 1]}
    grid, expected = make_grid(specs, Threshold(), Account()), [*itertools.product(*specs.values())]
    assert sorted(grid.numbers) == list(range(24))
    for place, number in enumerate(grid.numbers):
        rule, account = grid.at(place)
        assert (rule.level, account.leverage, rule.window_days, account.delay) == expected[number]


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        ({}, "empty"),
        ({"bias": ""}, "empty"),
        ({"bias": []}, "empty"),
        ({"bias": "0:1:0"}, "empty"),
        ({"bias": "0:1:-3"}, "empty"),
        ({"bais": "1"}, "Did you mean 'bias'"),
        ({"delay": "1"}, "account.delay or Mine.delay"),
        ({"bias": "1", "Mine.bias": "2"}, "twice"),
        ({"bias": "0:1"}, "FROM:TO:COUNT"),
        ({"bias": "0:1:0.1"}, "FROM:TO:COUNT"),
        ({"bias": "0:inf:3"}, "finite"),
        ({"bias": "nan"}, "finite"),
        ({"bias": "high"}, "bias=high"),
        ({"bars": "1.5"}, "integer"),
        ({"leverage": "1,50", "maintenance_margin": "0.01,0.05"}, "leverage=50, maint"),
        ({"perp_mu": "1"}, "--impact"),
        ({"bias": "0:1:1000000000000"}, "limit is 100,000"),
        ({"bias": itertools.count()}, "limit is 100,000"),
        ({"bias": "0:1:400", "leverage": "1:2:200"}, "160,000 runs"),
    ],
)
def test_refusals(specs, message):
    with pytest.raises(InputError, match=message):
        make_grid(specs, Mine(), Account(), markets=2)
