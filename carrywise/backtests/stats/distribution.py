"""The distribution of an outcome, from its values or from running statistics."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from carrywise.units import Floats

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
TAILS = (0.01, 0.05)
BARS = 60


@dataclass(frozen=True, eq=False)
class Distribution:
    """An outcome over many paths.

    `shortfall` is the expected shortfall (CVaR): the mean of the lowest 1% and 5%.
    `counts` is a histogram between `edges`. It leaves out the outer 0.1% on each side.
    """

    mean: float
    std_error: float
    deviation: float
    below_zero: float  # a share of the paths
    quantiles: dict[float, float]
    shortfall: dict[float, float]
    edges: Floats
    counts: Floats

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def describe(values: Floats, counts: Floats | None = None) -> Distribution:
    """The distribution of `values`, each of which occurs once, or `counts` times."""
    order = np.argsort(values)
    values, counts = values[order], np.ones(len(values)) if counts is None else counts[order]
    rank = np.cumsum(counts)
    total = float(rank[-1])

    def quantile(level: float) -> float:
        return float(values[np.searchsorted(rank, level * total)])

    def expected_shortfall(level: float) -> float:
        share = np.diff(np.minimum(rank, level * total), prepend=0)
        return float(np.average(values[share > 0], weights=share[share > 0]))

    # Ruin is a return of minus infinity: it stays in the quantiles, and has no deviation.
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = float((values * counts).sum() / total)
        deviation = math.sqrt((counts * (values - mean) ** 2).sum() / np.float64(total - 1))
    shown = np.isfinite(values) & (values >= quantile(0.001)) & (values <= quantile(0.999))
    bars = min(BARS, math.ceil(2 * total ** (1 / 3)))
    span = values[shown] if shown.any() else np.zeros(1)
    edges = np.linspace(span[0], span[-1], bars + 1)
    return Distribution(
        mean=mean,
        std_error=deviation / math.sqrt(total),
        deviation=deviation,
        below_zero=float(counts[values < 0].sum() / total),
        quantiles={level: quantile(level) for level in LEVELS},
        shortfall={level: expected_shortfall(level) for level in TAILS},
        edges=edges,
        counts=np.histogram(values[shown], edges, weights=counts[shown])[0],
    )


class Moments:
    """Running means and covariances of variables on the last axis but one."""

    def __init__(self, first: Floats) -> None:
        # Sums are taken about the first batch's mean, so that squares lose no digits.
        self._centre = first.mean(axis=-1, keepdims=True)
        self._sum = np.zeros(first.shape[:-1])
        self._products = np.zeros((*first.shape[:-1], first.shape[-2]))
        self.count = 0

    def add(self, batch: Floats) -> None:
        offsets = batch - self._centre
        self._sum += offsets.sum(axis=-1)
        self._products += np.einsum("...ik,...jk->...ij", offsets, offsets)
        self.count += batch.shape[-1]

    @property
    def mean(self) -> Floats:
        return self._centre[..., 0] + self._sum / self.count

    @property
    def covariance(self) -> Floats:
        outer = self._sum[..., :, None] * self._sum[..., None, :]
        return (self._products - outer / self.count) / (self.count - 1)

    @property
    def std_error(self) -> Floats:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1).clip(0) / self.count)


class Sketch:
    """A quantile sketch: a fixed number of bins that stand in for any number of values.

    A bin is 0.002 deviations wide near the mean, and 0.2% of its distance from it in the tails.
    """

    _HALF, _WIDTH = 4096, 0.002

    def __init__(self, first: Floats) -> None:
        self._centre, self._scale = first.mean(), first.std() or 1.0
        # Gains and losses never share a bin, so that the chance of a loss is exact.
        self._counts, self._sums = np.zeros((2, 2 * self._HALF + 2))

    def add(self, batch: Floats) -> None:
        place = np.arcsinh((batch - self._centre) / self._scale) / self._WIDTH
        bins = (place.clip(-self._HALF, self._HALF) + self._HALF).astype(np.intp) + (batch >= 0)
        np.add.at(self._counts, bins, 1.0)
        np.add.at(self._sums, bins, batch)

    def describe(self) -> Distribution:
        used = self._counts > 0
        return describe(self._sums[used] / self._counts[used], self._counts[used])
