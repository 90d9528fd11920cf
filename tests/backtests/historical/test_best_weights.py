import itertools

import numpy as np
import pytest
from pytest import approx

from carrywise.backtests.historical.backtest import backtest
from carrywise.backtests.historical.best_weights import Problem, best_weights
from carrywise.strategy.account import Account

# Two venues of one coin, and another coin.
GROUPS = np.array([[0, 1, 2], [0, 1, 0], [0, 0, 1], [0, 0, 0]])


@pytest.mark.parametrize("seed", range(5))
def test_no_weights_on_a_grid_do_better(seed):
    rng = np.random.default_rng(seed)
    carry, perp, spot = (
        rng.normal(1, 2, (3, 3)),
        rng.uniform(0, 1, (4, 3)),
        rng.uniform(0, 1, (4, 2)),
    )
    allowed, caps = rng.random((3, 3)) > 0.2, np.array([[0.5] * 3, [0.5, 1, 1], [1] * 3, [1] * 3])

    def worth(weights):
        moves = np.diff(weights, axis=0, prepend=0, append=0)
        net = np.column_stack([moves[:, :2].sum(axis=1), moves[:, 2]])
        return (carry * weights).sum() - (perp * abs(moves)).sum() - (spot * abs(net)).sum()

    days = [w for w in itertools.product([0, 0.5], repeat=3) if w[0] + w[2] <= 0.5]
    every = [np.array(w) * allowed for w in itertools.product(days, repeat=3)]
    costs = ((cost, 0 * cost) for cost in (-carry, perp, spot))
    assert worth(best_weights(Problem(*costs, allowed, GROUPS, caps))) == approx(
        max(map(worth, every))
    )


def test_crowding_stops_a_weight_near_its_quadratic_optimum():
    free = [(np.zeros((2, columns)),) * 2 for columns in (3, 2)]
    holding = (-np.array([[1.0, 0.25, -1.0]]), np.full((1, 3), 2.0))
    found = best_weights(Problem(holding, *free, np.ones((1, 3), bool), GROUPS, np.ones((4, 3))))
    assert found[0] == approx([1 / 4, 1 / 16, 0])


@pytest.mark.parametrize(
    "terms", [{"impact": "none", "delay": 3}, {"capital": 1e9, "margin": "spot", "close": "none"}]
)
def test_it_beats_every_simple_rule_on_a_book(terms):
    source = "synthetic:book,markets=4,venues=2,years=1.6,spread=0.1"
    result = backtest(source, "hold", Account(staking=0.1, **terms), hindsight=True)
    earned = [run.performance.excess_return for run in result.simple.values()]
    assert result.hindsight.performance.excess_return > max(earned)
    assert result.hindsight.ledger["exposure"].max() <= 1 + 1e-9


def test_the_yardstick_on_nine_real_markets(nine_markets):
    account = Account(impact="none")
    result = backtest(nine_markets, "hold", account, start="2022-06-01", hindsight=True)
    assert 100 * result.hindsight.performance.excess_return == approx(4.88, abs=0.1)
