"""Fit the model to a market, with intervals and plain words on how far to trust it."""

import json
import math
import textwrap
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.control.model import Model, check_version, show_half_life
from carrywise.strategy.estimation import fit as fitting
from carrywise.strategy.estimation.diagnostics import Diagnostics, diagnose
from carrywise.strategy.estimation.fit import FEWEST, FULL_CARRY, HALF_LIFE_DAYS, STEPS, Fit
from carrywise.strategy.estimation.reversion import Likelihood
from carrywise.tables import Result, Summary, Table, number, percent, to_json
from carrywise.units import Floats, Ints, parse_duration, show_duration

if TYPE_CHECKING:
    from carrywise.strategy.estimation.intervals import FundingUncertainty, ReversionUncertainty

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval. `high` is infinite where the data set no upper bound."""

    estimate: float
    low: float
    high: float


class Samples(NamedTuple):
    """What was fitted: the basis at each step, and each settlement as a rate a year."""

    time: Ints
    basis: Floats
    funding_basis: Floats  # the mean basis over the settlement's own interval
    funding: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """dD = -κ(D - m) dt + c dW, and funding a year of `funding_intercept` + qD."""

    kappa: Estimate
    m: Estimate
    c: Estimate
    q: Estimate
    funding_intercept: Estimate
    step: str
    kappa_by_step: Mapping[str, Estimate]
    diagnostics: Diagnostics
    samples: Samples
    market: Mapping[str, Any]  # `Market.to_dict()`, and the coin

    @property
    def fit(self) -> Fit:
        """The five estimates alone."""
        return Fit._make(getattr(self, name).estimate for name in Fit._fields)

    @property
    def half_life_days(self) -> Estimate:
        """The time in which the basis goes half way back to its mean."""
        rates = (self.kappa.estimate, self.kappa.high, self.kappa.low)
        return Estimate(*(365 * math.log(2) / rate if rate else math.inf for rate in rates))

    def model(
        self,
        account: Account | None = None,
        *,
        half_life_days: float = HALF_LIFE_DAYS,
        full_carry: float = FULL_CARRY,
        **changes: float,
    ) -> Model:
        """A model for `solve`, with N as a share of the account's exposure limit.

        r is the intercept plus staking, less the cost of cash. φ and λ are set as `feedback`
        sets them, and μ is 0. `changes` replaces any parameter, as in `mu=1e-4`.
        """
        if not min(half_life_days, full_carry) > 0:
            raise InputError("half_life_days and full_carry must be above 0, such as 7 and 0.05.")
        staking, hurdle = self._yields(account)
        return self.fit.model(staking - hurdle, half_life_days, full_carry).replace(**changes)

    def draw(self, rng: np.random.Generator) -> Fit:
        """Parameters drawn with their joint uncertainty."""
        reversion, funding = self._uncertainty
        q, intercept = (self.fit[3:] + funding.draw(rng)).tolist()
        return Fit(*reversion.draw(rng), q, intercept)

    def to_dict(self) -> dict[str, Any]:
        return {
            **{name: asdict(getattr(self, name)) for name in (*Fit._fields, "half_life_days")},
            "step": self.step,
            "kappa_by_step": {step: asdict(kappa) for step, kappa in self.kappa_by_step.items()},
            "diagnostics": asdict(self.diagnostics),
            "market": dict(self.market),
        }

    def summary(self) -> Summary:
        def row(name: str, value: Estimate, spec: str, scale: float = 1) -> list[str]:
            ends = (value.estimate, value.low, value.high)
            return [name, *("no bound" if x == math.inf else number(x * scale, spec) for x in ends)]

        checks, fit, header = self.diagnostics, self.fit, ["", "Estimate", "95% from", "to"]
        estimates = [
            row("κ, mean reversion a year", self.kappa, ",.2f"),
            row("Half-life of the basis, days", self.half_life_days, ",.2f"),
            row("m, mean basis, bp", self.m, ",.2f", 1e4),
            row("c, its volatility, bp over a year", self.c, ",.1f", 1e4),
            row("q, funding a year for a unit of basis", self.q, ",.2f"),
            row("Funding intercept, a year", self.funding_intercept, ".2%"),
        ]
        by_step = [
            [*row(step, kappa, ",.1f"), show_half_life(kappa.estimate)]
            for step, kappa in self.kappa_by_step.items()
        ]
        name, counts = self.market["name"], (len(self.samples.time), len(self.samples.funding))
        label = " (synthetic)" if self.market["synthetic"] and "synthetic" not in name else ""
        span = f"{self.market['start'][:10]} to {self.market['end'][:10]}"
        shifted = (
            f"Sampled at other moments within the step of {self.step}, κ runs from "
            f"{checks.least_kappa:,.1f} to {checks.greatest_kappa:,.1f}."
        ) * (checks.least_kappa < checks.greatest_kappa)
        return Summary(
            f"Calibration of {name}{label}, {span}",
            [
                f"At a step of {self.step}, the basis goes half way back to its mean of "
                f"{number(fit.m * 1e4, '.1f')} bp in {show_half_life(fit.kappa)}.",
                f"Funding averaged {percent(self.samples.funding.mean(), 1)} a year: "
                f"{percent(fit.funding_intercept, 1)} at a basis of zero, and "
                f"{number(fit.q * 1e-4, '+.2%')} for each bp. The basis explains "
                f"{percent(checks.funding_r_squared, 0)} of its variance.",
            ],
            [
                Table(
                    "Estimates",
                    header,
                    estimates,
                    f"From {counts[0]:,} samples of the basis and {counts[1]:,} settlements.",
                ),
                Table("κ by step", ["Step", *header[1:], "Half-life"], by_step, shifted),
            ],
            [
                "The parameters are constant. Intervals describe this sample, not the next regime.",
                self._model_terms(),
            ],
            list(checks.warnings.values()),
        )

    def save(self, path: str | Path) -> Path:
        """Write the calibration, with its samples, as JSON."""
        stored = {"format_version": FORMAT_VERSION, **self.to_dict()}
        stored["samples"] = self.samples._asdict()
        Path(path).write_text(to_json(stored) + "\n", encoding="utf-8")
        return Path(path)

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        """A saved calibration, or the one in a folder that `calibrate --out` wrote."""
        path = Path(path) / "calibration.json" if Path(path).is_dir() else Path(path)

        def estimate(ends: dict[str, Any]) -> Estimate:
            high = math.inf if ends["high"] is None else ends["high"]
            return Estimate(float(ends["estimate"]), float(ends["low"]), float(high))

        try:
            stored = json.loads(path.read_bytes())
            check_version(stored["format_version"], FORMAT_VERSION, path)
            time, *series = (stored["samples"][name] for name in Samples._fields)
            return cls(
                **{name: estimate(stored[name]) for name in Fit._fields},
                step=stored["step"],
                kappa_by_step={k: estimate(v) for k, v in stored["kappa_by_step"].items()},
                diagnostics=Diagnostics(**stored["diagnostics"]),
                samples=Samples(np.array(time, np.int64), *(np.array(x, float) for x in series)),
                market=stored["market"],
            )
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        except InputError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{path} is not a saved calibration. Give the calibration.json that "
                "`carrywise calibrate MARKET --out DIR` writes."
            ) from None

    def write(self, folder: str | Path) -> Path:
        """Write `result.json`, `calibration.json`, and a `model.toml` that states its terms."""
        folder = super().write(folder)
        self.save(folder / "calibration.json")
        notes = [self.summary().title, *textwrap.wrap(self._model_terms(), 90)]
        self.model().save(folder / "model.toml", notes)
        return folder

    def _model_terms(self) -> str:
        staking, hurdle = self._yields(None)
        return (
            f"A model made from this takes r as the intercept, plus staking of {percent(staking)}, "
            f"less {percent(hurdle)} of interest forgone. Its N is a share of the exposure limit, "
            f"fully in at {percent(FULL_CARRY, 0)} over cash. It has no impact, and its lambda "
            f"stands in for fees: trading has a half-life of {HALF_LIFE_DAYS:g} days."
        )

    def _yields(self, account: Account | None) -> tuple[float, float]:
        account = account or Account()
        if account.staking is None:
            return self.market.get("staking", 0.0), account.hurdle
        return float(account.staking_at(self.samples.time[-1:])[0]), account.hurdle

    @cached_property
    def _uncertainty(self) -> "tuple[ReversionUncertainty, FundingUncertainty]":
        return _uncertainty(self.samples, self.fit)


def calibrate(market: Market, step: str = "24h") -> Calibration:
    """Fit the basis, sampled every `step`, and the funding.

    A real basis has several time scales, so choose a step near the horizon over which you trade.
    """
    length = parse_duration(step, "--step")
    samples = _sample(market, length)
    fit = fitting.fit_samples(*samples)
    reversion, funding = _uncertainty(samples, fit)
    margins = zip(fit[3:], funding.margins(), strict=True)
    intervals = [reversion.kappa(), reversion.m(), reversion.c()]
    intervals += [(value - margin, value + margin) for value, margin in margins]
    estimates = dict(zip(Fit._fields, map(_estimate, fit, intervals), strict=True))
    by_step = {
        show_duration(each): kappa
        for each in sorted({*STEPS, length})
        if (kappa := estimates["kappa"] if each == length else _kappa_at(market, each))
    }
    return Calibration(
        **estimates,
        step=show_duration(length),
        kappa_by_step=by_step,
        diagnostics=diagnose(
            market, length, samples, fit, reversion.shocks, estimates["kappa"], by_step
        ),
        samples=samples,
        market={**market.to_dict(), "coin": market.coin, "staking": Account().on(market).staking},
    )


def _sample(market: Market, step: int) -> Samples:
    bar = show_duration(market.interval)
    if step % market.interval:
        raise InputError(
            f"A step of {show_duration(step)} is not a whole number of this market's bars. "
            f"Set --step to a multiple of {bar}."
        )
    samples = Samples(*fitting.sample_basis(market, step), *fitting.sample_funding(market))
    if len(samples.time) < FEWEST:
        shorter = f", or a shorter --step, down to {bar}" if step > market.interval else ""
        raise InputError(
            f"There is too little history: {market.describe()} has {len(samples.time)} good "
            f"samples {show_duration(step)} apart, and {FEWEST} are the least. Give more{shorter}."
        )
    if len(samples.funding) < FEWEST:
        raise InputError(
            f"There is too little history: {market.describe()} has {len(samples.funding)} "
            f"settlements, and {FEWEST} are the least. Give more funding history."
        )
    if fitting.is_still(samples.basis) or fitting.is_still(samples.funding_basis):
        raise InputError(
            f"The basis of {market.name} never moves, so there is nothing to fit. Check that "
            "spot and perp are two different series."
        )
    return samples


def _uncertainty(samples: Samples, fit: Fit) -> "tuple[ReversionUncertainty, FundingUncertainty]":
    from carrywise.strategy.estimation.intervals import ReversionUncertainty, funding_uncertainty

    residuals = samples.funding - fit.funding_intercept - fit.q * samples.funding_basis
    reversion = ReversionUncertainty(samples.time, samples.basis)
    return reversion, funding_uncertainty(samples.funding_basis, residuals)


def _kappa_at(market: Market, step: int) -> Estimate | None:
    from carrywise.strategy.estimation.intervals import ReversionUncertainty

    time, basis = fitting.sample_basis(market, step)
    if step % market.interval or len(time) < FEWEST or fitting.is_still(basis):
        return None
    return _estimate(
        Likelihood(time, basis).estimate()[0], ReversionUncertainty(time, basis).kappa()
    )


def _estimate(value: float, interval: tuple[float, float]) -> Estimate:
    # At the edge of what a sample can show, correcting the bias may step outside the interval.
    return Estimate(value, float(min(interval[0], value)), float(max(interval[1], value)))
