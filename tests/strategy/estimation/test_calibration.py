import json
import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.interval_coverage import Case, measure
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.control.solution import solve
from carrywise.strategy.estimation.calibration import Calibration, calibrate
from carrywise.strategy.estimation.calibration import market as calibration
from carrywise.strategy.estimation.fit import sample_basis, sample_funding
from carrywise.strategy.estimation.reversion import Likelihood
from carrywise.units import DAY, HOUR, YEAR


@pytest.fixture(scope="module")
def market():
    return Case().market(0)


@pytest.fixture(scope="module")
def fitted(market):
    return calibrate(market)


def with_basis(market, basis):
    return replace(market, perp=market.spot * (1 + basis))


def test_the_likelihood_is_that_of_the_joint_normal_across_gaps():
    time, basis = sample_basis(Case(days=90, stale=0.3).market(1), DAY)
    apart, ones = np.abs(time[:, None] - time) / YEAR, np.ones(len(time))

    def dense(kappa):
        correlation = np.exp(-kappa * apart)
        inverse = np.linalg.inv(correlation)
        weight = ones @ inverse @ ones
        m = ones @ inverse @ basis / weight
        variance = (basis - m) @ inverse @ (basis - m) / (len(time) - 1)
        spread = np.linalg.slogdet(correlation)[1] + math.log(weight)
        return (
            -((len(time) - 1) * math.log(variance) + spread) / 2,
            m,
            (2 * kappa * variance) ** 0.5,
        )

    likelihood, kappas = Likelihood(time, basis), np.array([0.5, 30, 100, 900])
    expected = np.array([dense(kappa) for kappa in kappas]).T
    assert np.array(likelihood.profile(kappas)[:3]) == pytest.approx(expected, rel=1e-8)
    best = optimize.minimize_scalar(lambda kappa: -dense(kappa)[0], bounds=(1, 1000))
    assert likelihood.most_likely() == pytest.approx(best.x, rel=1e-4)


def test_the_small_sample_bias_in_kappa_is_removed():
    case, plain, corrected = Case(kappa=50, days=90), [], []
    for seed in range(600):
        time, basis = sample_basis(case.market(seed), DAY)
        plain.append(-365 * math.log(np.polyfit(basis[:-1], basis[1:], 1)[0]))
        corrected.append(Likelihood(time, basis).estimate()[0])
    assert np.mean(plain) > 62
    assert np.mean(corrected) == pytest.approx(50, abs=3.5 * stats.sem(corrected))


@pytest.mark.parametrize("case", [Case(memory=0.95), Case(days=120, stale=0.25)])
def test_each_interval_covers_about_95_percent(case, monkeypatch):
    monkeypatch.setattr(calibration, "STEPS", ())
    monkeypatch.setattr(calibration, "diagnose", lambda *_: SimpleNamespace(warnings={}))
    shares, _ = measure(case, 200)
    assert ((shares >= 0.9) & (shares < 0.99)).all(), shares


def test_a_slow_second_time_scale_is_reported_and_widens_the_interval_of_m(market, fitted):
    quick, slow = Case(kappa=5000).market(1).basis, Case(kappa=5).market(2).basis
    found = calibrate(with_basis(market, quick + slow))
    assert "several_time_scales" in found.diagnostics.warnings
    pull, count = -math.expm1(-found.kappa.estimate / 365), len(found.samples.basis)
    one_scale = 1.96 * found.samples.basis.std() * math.sqrt((2 - pull) / pull / count)
    assert (found.m.high - found.m.low) / 2 > 1.5 * one_scale
    assert fitted.diagnostics.warnings == {}


def test_stale_bars_do_not_count():
    market = Case(stale=0.2).market(3)
    other = with_basis(market, np.where(market.stale, 0.5, market.basis))
    assert calibrate(other).fit == pytest.approx(calibrate(market).fit, rel=1e-6)


def test_each_settlement_is_paired_with_its_own_interval(market):
    part = with_basis(market[:24], np.arange(1, 25) * 1e-4)
    hours, rates = np.array([8, 16, 18, 20]), np.array([1, 2, 3, 4]) * 1e-4
    part = replace(part, settlement_time=hours * HOUR, settlement_rate=rates)
    basis, funding = sample_funding(part)
    assert basis * 1e4 == pytest.approx([4.5, 12.5, 17.5, 19.5])
    assert funding == pytest.approx(rates * [1095, 1095, 4380, 4380])


def test_funding_is_least_squares(fitted):
    line = stats.linregress(fitted.samples.funding_basis, fitted.samples.funding)
    assert fitted.fit[3:] == pytest.approx((line.slope, line.intercept))
    assert fitted.diagnostics.funding_r_squared == pytest.approx(line.rvalue**2)


def test_exact_and_constant_funding(market):
    basis, _ = sample_funding(market)
    exact = calibrate(replace(market, settlement_rate=(0.1 + 300 * basis) / 1095))
    assert (exact.q.low, exact.q.high) == pytest.approx((300, 300))
    flat = calibrate(replace(market, settlement_rate=0 * basis))
    assert (flat.q.low, flat.q.high, flat.funding_intercept.estimate) == (0, 0, 0)


def test_diagnostics(market):
    def doubts(market, step="24h"):
        return calibrate(market, step).diagnostics.warnings

    rng = np.random.default_rng(0)
    walk = with_basis(market, 1e-5 * np.cumsum(rng.standard_normal(len(market))))
    assert {"no_reversion", "short_sample", "poor_funding_fit"} <= set(doubts(walk))
    assert "short_sample" in doubts(market[: 24 * 20])
    assert "fat_tails" in doubts(Case(tails=3).market(0))
    assert "step_too_long" in doubts(Case(kappa=5000).market(0))
    assert "step_too_long" not in doubts(Case(kappa=5000).market(0), "1h")


@pytest.mark.parametrize(
    ("change", "step", "words"),
    [
        (lambda market: market[:100], "24h", "shorter `step`"),
        (lambda market: market[:40], "1h", "5 settlements"),
        (lambda market: market, "90m", "multiple of 1h"),
        (lambda market: market, "daily", "not a duration"),
        (lambda market: with_basis(market, 1e-4), "24h", "never moves"),
    ],
)
def test_refusals(market, change, step, words):
    with pytest.raises(InputError, match=words):
        calibrate(change(market), step)


def test_draws_fill_the_intervals(fitted):
    rng = np.random.default_rng(0)
    draws = np.array([fitted.draw(rng) for _ in range(2000)])
    for name, column in zip(fitted.fit._fields, draws.T, strict=True):
        ends = getattr(fitted, name)
        assert np.mean((ends.low < column) & (column < ends.high)) == pytest.approx(0.95, abs=0.02)


def test_a_saved_calibration_comes_back_with_its_unbounded_ends(tmp_path):
    found = calibrate(Case(kappa=5000).market(0))
    loaded = Calibration.load(found.write(tmp_path))
    assert loaded.kappa.high == math.inf
    assert loaded.to_dict() == found.to_dict()
    assert loaded.draw(np.random.default_rng(1)) == found.draw(np.random.default_rng(1))
    path = tmp_path / "calibration.json"
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 2}))
    with pytest.raises(InputError, match="Upgrade"):
        Calibration.load(path)
    with pytest.raises(InputError, match="not a saved calibration"):
        Calibration.load(tmp_path / "result.json")


def test_the_model_is_in_a_traders_terms(fitted):
    account = Account(staking=0.03, cash_rate=0.05, leverage=4)
    model = fitted.model(account, half_life_days=3, full_carry=0.1)
    carry = 0.03 + fitted.funding_intercept.estimate - 0.05 * 1.25
    policy = solve(model).stationary
    assert model.r == pytest.approx(carry)
    assert 365 * math.log(2) / policy.pace == pytest.approx(3, rel=1e-3)
    assert policy.aim(model.m) == pytest.approx((carry + model.q * model.m) / 0.1)
    assert solve(fitted.model(mu=1e-4)).model.mu == 1e-4
    assert model.warnings() == []


def test_real_eth(real_market):
    found = calibrate(real_market("eth"))
    by_step = [kappa.estimate for kappa in found.kappa_by_step.values()]
    assert by_step[:3] == pytest.approx([1060, 270, 100], rel=0.05)
    # A weekly sample is small, and its κ depends on the moment in the week.
    weekly = calibrate(real_market("eth"), "7d").diagnostics
    assert weekly.least_kappa < 20 < weekly.greatest_kappa < 70
    assert found.fit[3:] == pytest.approx((393, 0.15), rel=0.02)
    assert set(found.diagnostics.warnings) >= {"fat_tails", "several_time_scales"}
