"""The general solver's speed, and how well regimes are recovered: python -m benchmarks.general

A solve is both horizons of a random model with 2 regimes, flows, default and full matrices, after
a warm-up. It is the least CPU time of three.
"""

import math
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.signal import lfilter

from carrywise import Model, load_market, solve
from carrywise.strategy.estimation.calibration.regimes import calibrate_regimes

KEYS = ("kappa", "m", "c", "q", "lambda", "mu", "phi", "lambda_T")
SCALES = {
    "The paper's scales": (2, 0.04, 0.1, 4, 0.1, 0.03, 0.5, 4),
    "Calibrated scales": (1000, -2e-4, 0.03, 400, 2e-5, 1e-5, 0.025, 0.35),
    "The same, with no λ for fees": (1000, -2e-4, 0.03, 400, 1e-8, 1e-6, 0.025, 2e-4),
}
INTERCEPTS, SPELLS, SEEDS = (0.15, -0.1), (270, 90), 20
# The deviation of funding's errors a year, and their autocorrelation between settlements.
ERRORS = {"None": (0, 0), "20%, independent": (0.2, 0), "5%, lasting": (0.05, 0.9)}
ERRORS |= {"10%, lasting": (0.1, 0.9)}


def random_model(markets: int, scales: dict[str, float]) -> Any:
    rng = np.random.default_rng(0)
    values: dict[str, Any] = {k: v * rng.uniform(0.7, 1.3, markets) for k, v in scales.items()}
    for key in ("mu", "phi"):
        root = rng.normal(size=(markets, markets))
        values[key] = scales[key] * (0.3 * root @ root.T / markets + 0.4 + 0.3 * np.eye(markets))
    bear = {"switch": [4.0, 0], "r": -0.1, "kappa": values["kappa"] / 2, "hazard": 0.3}
    values["regime"] = [{"switch": [0, 1.35]}, bear]
    values["flows"] = {"kappa": 0.5, "mean": 0.5, "volatility": 0.3, "tracking": scales["phi"]}
    return Model(**values | {"r": 0.05, "hazard": 0.1, "loss": 0.5, "rho": 0.05, "T": 1.0})


def seconds(model: Any, horizon: str) -> float:
    began = time.process_time()
    solve(model, horizon=horizon)
    return time.process_time() - began


def speed() -> None:
    solve(random_model(2, dict(zip(KEYS, SCALES["The paper's scales"], strict=True))))
    print(f"{'20 markets, seconds':<32}{'stationary':>12}{'both':>8}")
    for name, scales in SCALES.items():
        model = random_model(20, dict(zip(KEYS, scales, strict=True)))
        best = [min(seconds(model, each) for _ in range(3)) for each in ("stationary", "both")]
        print(f"{name:<32}{best[0]:12.2f}{best[1]:8.2f}", flush=True)


def recovery() -> None:
    print(f"{SEEDS} markets of 25 years: worst intercept, its coverage, spells within 1/3, theirs")
    found: dict[str, list[Any]] = {name: [] for name in ERRORS}
    for seed in range(SEEDS):
        market = load_market(
            f"synthetic:regimes,years=25,intercept=0.15,bear_drop=0.25,seed={seed}"
        )
        shocks = np.random.default_rng(seed).normal(size=len(market.settlement_rate))
        for name, (deviation, memory) in ERRORS.items():
            errors = lfilter([deviation * math.sqrt(1 - memory**2)], [1, -memory], shocks)
            noisy = replace(market, settlement_rate=market.settlement_rate + errors / (3 * 365))
            for (_, a, days), truth, spell in zip(
                calibrate_regimes([noisy]), INTERCEPTS, SPELLS, strict=True
            ):
                near, covered = abs(days.estimate / spell - 1) < 1 / 3, days.low < spell < days.high
                found[name].append((abs(a.estimate - truth), a.low < truth < a.high, near, covered))
    for name, rows in found.items():
        shares = "".join(f"{share:8.0%}" for share in np.mean(rows, axis=0)[1:])
        print(f"{name:<20}{np.max(rows, axis=0)[0]:8.2%}{shares}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    speed()
    recovery()
