import numpy as np
import pytest

from carrywise.backtests.stats.distribution import Moments, Sketch, describe


def test_a_distribution_worked_by_hand():
    found = describe(np.arange(-9.0, 31.0)[::-1])
    assert (found.mean, found.below_zero) == (10.5, 9 / 40)
    assert (found.quantiles[0.05], found.quantiles[0.5], found.quantiles[0.99]) == (-8, 10, 30)
    assert found.shortfall == {0.01: -9, 0.05: -8.5}
    assert found.counts.sum() == 40


def test_ruin_stays_in_the_tail():
    found = describe(np.array([-np.inf, *np.linspace(0, 1, 99)]))
    assert found.mean == found.quantiles[0.01] == found.shortfall[0.05] == -np.inf
    assert found.below_zero == 0.01
    assert np.isfinite(found.edges).all()


@pytest.mark.parametrize(
    "values", [[-np.inf] * 2, [0.0] * 3, [1.0, 1 + 1e-15], [1e30, 1e30], [2.0]]
)
def test_values_with_no_spread_are_described(values):
    assert describe(np.array(values)).quantiles[0.05] == values[0]


@pytest.mark.parametrize("centre", [0, 1e6])
def test_running_statistics_equal_those_of_all_the_values(centre):
    values = centre + np.random.default_rng(0).standard_t(3, (2, 100_000))
    batches = np.split(values, 200, axis=1)
    moments, sketch = Moments(batches[0]), Sketch(batches[0][0])
    for batch in batches:
        moments.add(batch)
        sketch.add(batch[0])
    assert moments.mean == pytest.approx(values.mean(axis=1))
    assert moments.covariance == pytest.approx(np.cov(values))
    found, ordered = sketch.describe(), np.sort(values[0])
    for level, quantile in found.quantiles.items():
        assert quantile == pytest.approx(np.quantile(ordered, level), abs=0.01)
    assert found.shortfall[0.01] == pytest.approx(ordered[:1000].mean(), abs=1e-3)
    assert found.deviation == pytest.approx(ordered.std(), rel=1e-4)
    assert found.below_zero == (ordered < 0).mean()
