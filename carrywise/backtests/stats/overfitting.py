"""Is the best run of a sweep luck? The deflated Sharpe ratio, and the probability of overfitting.

The first is Bailey and López de Prado's, with a standard error that allows for long regimes.
The second is Bailey, Borwein, López de Prado and Zhu's combinatorially symmetric cross-validation.
"""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from carrywise.backtests.stats.intervals import StandardError, standard_errors
from carrywise.backtests.stats.metrics import riskless
from carrywise.jit import compiled
from carrywise.tables import number, percent
from carrywise.units import Floats, Ints

# Of four years, a block is four months: about as long as a funding regime lasts.
BLOCKS = 12
FEWEST_DAYS = 5 * BLOCKS
FEWEST_RETURNS = 2 * BLOCKS  # which binds on bars longer than a day
CONVINCING = 0.95  # the deflated Sharpe ratio passes from here up
TOLERABLE = 0.10  # the probability of overfitting passes from here down
DECADES = 30  # years
# Runs that hold the same position through a half have Sharpe ratios that differ only by rounding.
_TIED = 1e-8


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
    returns_a_year: float = 365.0  # fewer on bars longer than a day

    @property
    def fewest_days(self) -> int:
        """The shortest run on which the two are measured."""
        return max(FEWEST_DAYS, round(FEWEST_RETURNS * 365 / self.returns_a_year))

    def sentences(self) -> list[str]:
        """What each measure means for this sweep."""
        if not self.trials:
            return ["No run ever traded, so there is nothing to test for overfitting."]
        if self.days < self.fewest_days:
            return [
                f"Overfitting cannot be measured on {self.days} days: it takes "
                f"{self.fewest_days} at the least. Treat the best run as luck."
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


def assess(best: Floats, sharpe: Floats, blocks: Floats, a_year: float = 365.0) -> Overfitting:
    """The measures, from the best run's daily returns and each run's Sharpe ratio and sums.

    `a_year` is the number of those returns in a year.
    """
    # Runs that differ only in rounding, as two sizes of capital do without impact, are one trial.
    distinct = np.sort(np.unique(sharpe.round(9), return_index=True, equal_nan=False)[1])
    sharpe, blocks, days = sharpe[distinct], blocks[distinct], round(len(best) * 365 / a_year)
    unmeasured = Overfitting(len(sharpe), days, returns_a_year=a_year)
    if days < unmeasured.fewest_days or not len(sharpe):
        return unmeasured
    deflated = _deflate(best, sharpe, blocks, a_year)
    validated = _cross_validate(blocks, len(best), a_year)
    return Overfitting(len(sharpe), days, *deflated, *validated, a_year)


def _deflate(
    best: Floats, sharpe: Floats, blocks: Floats, a_year: float
) -> tuple[float, float, float]:
    from scipy.special import stdtr

    known = np.isfinite(sharpe)
    if not known.any():
        return math.nan, math.nan, math.nan
    years, ratio, root = len(best) / a_year, best.mean() / best.std(ddof=1), math.sqrt(a_year)
    score = (best - best.mean()) / best.std()
    # Each day's influence on the ratio. Its variance is 1 - skew × SR + (kurtosis - 1) / 4 × SR².
    error, freedom = _error(score - ratio / 2 * (score**2 - 1), years)
    luck = 0.0
    if known.sum() > 1:
        # Runs that move together spread little, which lowers the bar as fewer trials would. A
        # spread beyond what chance gives is a real difference between them, and not luck.
        chance = max(_chance_spread(blocks[known], len(best)), 1 / math.sqrt(len(best))) * root
        spread = min(sharpe[known].std(ddof=1), chance)
        # A Sharpe ratio is a t statistic over √n, and long regimes make the effective n small.
        luck = spread * _expected_best(len(sharpe), max((root / chance) ** 2, 4.0))
    return float(stdtr(freedom, (ratio - luck / root) / error)), error * root, float(luck)


def _error(values: Floats, years: float) -> StandardError:
    """The wider of the `standard_errors`, and never narrower than that of independent days."""
    from scipy.special import chdtri

    slow, quick = standard_errors(values, years)
    quick = quick._replace(size=max(quick.size, values.std(ddof=1) / math.sqrt(len(values))))
    # Only decades can show that there are no long regimes: a few years hide them in noise.
    excess = slow.freedom * (slow.size / quick.size) ** 2
    if years >= DECADES and excess < chdtri(slow.freedom, 0.01):
        return quick
    return max(slow, quick, key=StandardError.margin)


def _chance_spread(blocks: Floats, days: int) -> float:
    """How far chance spreads the runs' daily Sharpe ratios: as far as their slowest cosines."""
    from scipy.fft import dct

    mean, square = blocks.sum(axis=2).T / days
    by_block = blocks[:, 0] / np.diff(_block_bounds(days)) / np.sqrt(square - mean**2)[:, None]
    slowest = dct(by_block, norm="ortho")[:, 1:3]
    return math.sqrt(slowest.var(axis=0, ddof=1).mean() / BLOCKS)


def _expected_best(trials: int, freedom: float) -> float:
    """About the expected maximum of so many draws from Student's t."""
    from scipy.special import stdtrit

    first, second = stdtrit(freedom, [1 - 1 / trials, 1 - 1 / (trials * math.e)])
    return float((1 - np.euler_gamma) * first + np.euler_gamma * second)


def _block_bounds(days: int) -> Ints:
    return np.arange(BLOCKS + 1) * days // BLOCKS


def _cross_validate(blocks: Floats, days: int, a_year: float) -> tuple[float, float, float]:
    if len(blocks) < 2:
        return math.nan, math.nan, math.nan
    # In this order, the complement of the n-th half is the n-th from the end.
    halves = np.array(list(combinations(range(BLOCKS), BLOCKS // 2)))
    lengths = np.diff(_block_bounds(days))[halves].sum(axis=1)
    by_run = np.ascontiguousarray(blocks.transpose(1, 2, 0))
    picks = _picks(by_run, halves, lengths, a_year, riskless(a_year))
    below, inside, outside = picks.T
    return float(below.mean()), float(np.median(inside)), float(np.median(outside))


@compiled
def _picks(blocks: Floats, halves: Ints, lengths: Ints, a_year: float, flat: float) -> Floats:
    """For each half, its best run: whether that is below the other's median, and both ratios."""
    runs, splits = blocks.shape[2], len(halves)
    picks, ratios = np.empty((splits, 3)), np.empty((2, runs))
    for split in range(splits // 2):
        pair = (split, splits - 1 - split)
        for side, half in enumerate(pair):
            _ratios(blocks, halves[half], lengths[half], a_year, flat, ratios[side])
        for side, half in enumerate(pair):
            inside, outside = ratios[side], ratios[1 - side]
            pick, top = 0, inside.max()
            while inside[pick] < top - _TIED:
                pick += 1
            mine, lead = outside[pick], 0
            for run in range(runs):
                lead += (outside[run] < mine - _TIED) - (outside[run] > mine + _TIED)
            # Exactly at the median is a coin's toss.
            picks[half] = (1 - np.sign(lead)) / 2, inside[pick], mine
    return picks


@compiled
def _ratios(blocks: Floats, half: Ints, days: int, a_year: float, flat: float, out: Floats) -> None:
    """Each run's Sharpe ratio on some blocks: zero where it was flat, and -inf where ruined."""
    sums = np.zeros((2, len(out)))
    for power in range(2):
        for block in half:
            into, added = sums[power], blocks[power, block]
            for run in range(len(out)):
                into[run] += added[run]
    for run in range(len(out)):
        mean = sums[0, run] * (1 / days)
        variance = (sums[1, run] - sums[0, run] * mean) * (a_year / (days - 1))
        ratio = mean * a_year / math.sqrt(variance) if variance > flat**2 else 0.0
        out[run] = -math.inf if math.isnan(mean) else ratio
