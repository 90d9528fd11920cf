"""Is the best run of a sweep luck? The deflated Sharpe ratio, and the probability of overfitting.

The first is Bailey and López de Prado's, with a standard error that allows for autocorrelation.
The second is Bailey, Borwein, López de Prado and Zhu's combinatorially symmetric cross-validation.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from statistics import NormalDist

import numpy as np

from carrywise.backtests.stats.intervals import BLOCK_DAYS, FEWEST_BLOCKS
from carrywise.backtests.stats.metrics import RISKLESS
from carrywise.jit import compiled
from carrywise.tables import number, percent
from carrywise.units import Floats, Ints

# Of four years, a block is four months: about as long as a funding regime lasts.
BLOCKS = 12
FEWEST_DAYS = 5 * BLOCKS
CONVINCING = 0.95  # the deflated Sharpe ratio passes from here up
TOLERABLE = 0.10  # the probability of overfitting passes from here down
_ROOT_YEAR = math.sqrt(365)


@dataclass(frozen=True)
class Overfitting:
    """The two measures, and what they rest on. Sharpe ratios are a year; NaN means not measured."""

    trials: int  # runs that traded, with identical ones counted once
    days: int
    deflated_sharpe: float = math.nan  # the confidence that the best run beats `luck_sharpe`
    sharpe_error: float = math.nan  # the standard error of the best run's Sharpe ratio
    luck_sharpe: float = math.nan  # what the best of so many runs would show with no edge
    overfitting_probability: float = math.nan
    in_sample_sharpe: float = math.nan  # of the run that is picked, as the median over splits
    out_of_sample_sharpe: float = math.nan

    def sentences(self) -> list[str]:
        """What each measure means for this sweep."""
        if not self.trials:
            return ["No run ever traded, so there is nothing to test for overfitting."]
        if self.days < FEWEST_DAYS:
            return [
                f"Overfitting cannot be measured on {self.days} days: it takes {FEWEST_DAYS} at "
                "the least. Treat the best run as luck."
            ]
        return [self._on_deflation(), self._on_probability()]

    def _on_deflation(self) -> str:
        if math.isnan(self.deflated_sharpe):
            return "No run has a Sharpe ratio to deflate: each was ruined or took no risk."
        luck = (
            f"the {number(self.luck_sharpe)} that luck would give the best of {self.trials:,} "
            "different runs"
            if self.trials > 1
            else "zero, there being just one distinct run"
        )
        meaning = (
            "so its edge over cash is unlikely to be luck in the search"
            if self.deflated_sharpe >= CONVINCING
            else f"short of {percent(CONVINCING, 0)}, so its edge over cash may be luck"
        )
        shown = "above 99.9%" if self.deflated_sharpe > 0.999 else percent(self.deflated_sharpe, 1)
        return (
            f"The deflated Sharpe ratio is {shown}. That is the "
            f"confidence that the best run's true Sharpe ratio exceeds {luck}, {meaning}."
        )

    def _on_probability(self) -> str:
        if self.trials < 2:
            return "The probability of overfitting needs two different runs to choose between."
        meaning = (
            "The choice of settings holds up on days that it has not seen."
            if self.overfitting_probability <= TOLERABLE
            else "The ranking is not reliable: expect no more of the best run than of the median."
            if self.overfitting_probability >= 0.4
            else f"That is above {percent(TOLERABLE, 0)}, so the ranking is partly luck."
        )
        return (
            "The probability of backtest overfitting is "
            f"{percent(self.overfitting_probability, 1)}. That is how often the best run on half "
            "of the days ranks below the median on the other half, where its Sharpe ratio "
            f"typically goes from {number(self.in_sample_sharpe)} to "
            f"{number(self.out_of_sample_sharpe)}. {meaning}"
        )


def block_sums(daily: Floats) -> Floats:
    """All that cross-validation needs of each run: by block, the sums of returns and of squares."""
    starts = _block_bounds(daily.shape[1])[:-1]
    return np.stack([np.add.reduceat(x, starts, axis=1) for x in (daily, daily * daily)], axis=1)


def assess(best: Floats, sharpe: Floats, blocks: Floats) -> Overfitting:
    """The measures, from the best run's daily returns and each run's Sharpe ratio and sums."""
    # Runs that differ only in rounding, as two sizes of capital do without impact, are one trial.
    distinct = np.sort(np.unique(sharpe.round(9), return_index=True, equal_nan=False)[1])
    sharpe, blocks, days = sharpe[distinct], blocks[distinct], len(best)
    if days < FEWEST_DAYS or not len(sharpe):
        return Overfitting(len(sharpe), days)
    return Overfitting(len(sharpe), days, *_deflate(best, sharpe), *_cross_validate(blocks, days))


def _deflate(best: Floats, sharpe: Floats) -> tuple[float, float, float]:
    from scipy.special import stdtr

    known = sharpe[np.isfinite(sharpe)]
    if not len(known):
        return math.nan, math.nan, math.nan
    days, ratio = len(best), best.mean() / best.std(ddof=1)
    score = (best - best.mean()) / best.std()
    lags = min(BLOCK_DAYS, days // FEWEST_BLOCKS)
    # Each day's influence on the ratio. Its variance is 1 - skew × SR + (kurtosis - 1) / 4 × SR².
    error = _standard_error(score - ratio / 2 * (score**2 - 1), lags) * _ROOT_YEAR
    # Runs that move together spread little, which lowers the bar as fewer trials would. A spread
    # beyond a Sharpe ratio's own error is a real difference between them, and not luck.
    widest = max(error, _standard_error(score, lags) * _ROOT_YEAR)
    luck = min(known.std(ddof=1), widest) * _expected_best(len(sharpe)) if len(known) > 1 else 0.0
    # The error is itself estimated, from few independent stretches.
    return float(stdtr(1.5 * days / lags, (ratio * _ROOT_YEAR - luck) / error)), error, float(luck)


def _standard_error(values: Floats, lags: int) -> float:
    """Of a mean of centred values, by Newey and West, and never below that of independent days."""
    days = len(values)
    # The variance of moving sums is Bartlett's weighting of the autocovariances.
    long_run = (np.convolve(values, np.ones(lags)) ** 2).sum() / lags / (days - lags)
    return math.sqrt(max(long_run, (values**2).sum() / (days - 1)) / days)


def _expected_best(trials: int) -> float:
    """The expected maximum of so many standard normal draws."""
    quantile, euler = NormalDist().inv_cdf, np.euler_gamma
    return (1 - euler) * quantile(1 - 1 / trials) + euler * quantile(1 - 1 / (trials * math.e))


def _block_bounds(days: int) -> Ints:
    return np.arange(BLOCKS + 1) * days // BLOCKS


def _cross_validate(blocks: Floats, days: int) -> tuple[float, float, float]:
    if len(blocks) < 2:
        return math.nan, math.nan, math.nan
    # In this order, the complement of the n-th half is the n-th from the end.
    halves = np.array(list(combinations(range(BLOCKS), BLOCKS // 2)))
    lengths = np.diff(_block_bounds(days))[halves].sum(axis=1)
    picks = _picks(np.ascontiguousarray(blocks.transpose(1, 2, 0)), halves, lengths)
    below, inside, outside = picks.T
    return float(below.mean()), float(np.median(inside)), float(np.median(outside))


@compiled
def _picks(blocks: Floats, halves: Ints, lengths: Ints) -> Floats:
    """For each half, its best run: whether that is below the other's median, and both ratios."""
    runs, splits = blocks.shape[2], len(halves)
    picks, ratios = np.empty((splits, 3)), np.empty((2, runs))
    for split in range(splits // 2):
        pair = (split, splits - 1 - split)
        for side, half in enumerate(pair):
            _ratios(blocks, halves[half], lengths[half], ratios[side])
        for side, half in enumerate(pair):
            inside, outside = ratios[side], ratios[1 - side]
            pick = inside.argmax()
            mine, lead = outside[pick], 0
            for run in range(runs):
                lead += (outside[run] < mine) - (outside[run] > mine)
            # Exactly at the median is a coin's toss.
            picks[half] = (1 - np.sign(lead)) / 2, inside[pick], mine
    return picks


@compiled
def _ratios(blocks: Floats, half: Ints, days: int, out: Floats) -> None:
    """Each run's Sharpe ratio on some blocks: zero where it was flat, and -inf where ruined."""
    sums = np.zeros((2, len(out)))
    for power in range(2):
        for block in half:
            into, added = sums[power], blocks[power, block]
            for run in range(len(out)):
                into[run] += added[run]
    for run in range(len(out)):
        mean = sums[0, run] * (1 / days)
        variance = (sums[1, run] - sums[0, run] * mean) * (365 / (days - 1))
        ratio = mean * 365 / math.sqrt(variance) if variance > RISKLESS**2 else 0.0
        out[run] = -math.inf if math.isnan(mean) else ratio
