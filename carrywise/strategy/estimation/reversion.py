"""The exact likelihood of an Ornstein-Uhlenbeck process that is sampled with gaps."""

import math
from typing import NamedTuple

import numpy as np

from carrywise.units import YEAR, Floats, Ints


class Profile(NamedTuple):
    """For each κ: the likelihood, and the m and c that go with it."""

    log_likelihood: Floats
    m: Floats
    c: Floats
    m_error: Floats


class Likelihood:
    """Of dD = -κ(D - m) dt + c dW. After a gap τ, with a = exp(-κτ),

        D' ~ Normal(m + a(D - m), c²(1 - a²) / 2κ)

    and the first sample is stationary. m is integrated out (the restricted likelihood), which
    removes the part of the bias in κ that comes from estimating it, and keeps likelihood-ratio
    intervals true even where the sample spans few half-lives.
    """

    def __init__(self, time: Ints, basis: Floats) -> None:
        self.freedom = len(basis) - 1
        self._centre = basis.mean()
        centred = basis - self._centre
        self._first = centred[0]
        self._level, self._change = centred[:-1], np.diff(centred)
        gaps, self._group, self._count = np.unique(
            np.diff(time), return_inverse=True, return_counts=True
        )
        self._gaps = gaps / YEAR
        self.step = float(self._gaps[self._count.argmax()])
        x, dx = self._level, self._change
        # Samples enter only through these sums, one for each length of gap.
        self._sums = [np.bincount(self._group, term) for term in (x, dx, x * x, x * dx, dx * dx)]
        # Beyond these, the sample cannot tell κ from zero, or from infinity.
        self.slowest, self.fastest = 1e-3 * YEAR / (time[-1] - time[0]), 8 / self.step

    def profile(self, kappa: Floats) -> Profile:
        """The likelihood at each κ, with the best m and c for it."""
        x, dx, xx, xdx, dxdx = self._sums
        pull = -np.expm1(-kappa[:, None] * self._gaps)  # 1 - a
        spread = pull * (2 - pull)  # 1 - a²
        weight = 1 + (self._count * pull / (2 - pull)).sum(axis=1)
        m = (self._first + ((dx + pull * x) / (2 - pull)).sum(axis=1)) / weight
        squares = ((dxdx + pull * (2 * xdx + pull * xx)) / spread).sum(axis=1)
        variance = (self._first**2 + squares - weight * m * m) / self.freedom
        deviance = self.freedom * np.log(variance) + np.log(spread) @ self._count + np.log(weight)
        return Profile(
            -deviance / 2,
            m + self._centre,
            np.sqrt(2 * kappa * variance),
            np.sqrt(variance / weight),
        )

    def most_likely(self) -> float:
        """The κ of greatest likelihood, by zooming in on a grid."""
        low, high = math.log(self.slowest), math.log(self.fastest)
        for _ in range(4):
            grid = np.linspace(low, high, 65)
            best = int(self.profile(np.exp(grid)).log_likelihood.argmax())
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, 64)]
        return math.exp(grid[best])

    def estimate(self) -> tuple[float, float, float]:
        """κ, m and c. κ is the value whose most likely estimate is, on average, the one found.

        Over n steps of length τ, the estimate exceeds κ by (2 + (exp(2κτ) - 1) / 2) / nτ: the
        first term is the bias of an autoregression, the second that of taking its logarithm.
        """
        found = self.most_likely()
        # Where the whole estimate could be bias, keep a little of it: a model needs κ > 0.
        kappa = found * np.linspace(0.1, 1, 200)
        bias = (2 + np.expm1(2 * kappa * self.step) / 2) / (self.freedom * self.step)
        corrected = float(np.interp(found, kappa + bias, kappa))
        best = self.profile(np.array([corrected]))
        return corrected, float(best.m[0]), float(best.c[0])

    def shocks(self, kappa: float) -> tuple[Floats, Floats]:
        """Each step's surprise in standard deviations, and the deviation from m that it follows."""
        best = self.profile(np.array([kappa]))
        deviation = self._level + self._centre - best.m[0]
        pull = -np.expm1(-kappa * self._gaps)[self._group]
        scale = best.c[0] * np.sqrt(pull * (2 - pull) / (2 * kappa))
        return (self._change + pull * deviation) / scale, deviation
