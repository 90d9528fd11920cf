"""How uncertain the estimates are: their 95% intervals, and draws from the same uncertainty."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, optimize, special

from carrywise.strategy.estimation.calibration.estimate import Samples
from carrywise.strategy.estimation.fit import Fit
from carrywise.strategy.estimation.reversion import Likelihood
from carrywise.units import Floats, Ints

_TAIL = 0.025
_CUT = float(special.chdtri(1, 2 * _TAIL)) / 2  # the fall in log-likelihood at an interval's edge
_MOST_WAVES = 12
Interval = tuple[float, float]


class ReversionUncertainty:
    """Of κ, m and c, from the likelihood over a fine grid of κ.

    Fat tails and clustered volatility carry less information than the likelihood assumes. Each
    part of it is therefore flattened by the ratio of its score's variance to the normal one.
    So is the part for m, where the shocks show swings that are slower than the model's.
    """

    def __init__(self, time: Ints, basis: Floats) -> None:
        likelihood = Likelihood(time, basis)
        self._freedom = likelihood.freedom
        shocks, deviation = likelihood.shocks(likelihood.most_likely())
        self.shocks = shocks
        squares = shocks**2 / np.mean(shocks**2)
        self._kappa_spread = max(np.average(squares, weights=deviation**2), 1.0)
        self._c_spread = max(np.mean((squares - 1) ** 2) / 2, 1.0)
        waves = min(_MOST_WAVES, len(shocks) // 4)
        slow = np.mean(fft.dct(shocks, norm="ortho")[1 : waves + 1] ** 2) / np.mean(shocks**2)
        m_spread = slow if special.chdtrc(waves, waves * slow) < _TAIL else 1.0

        def fall(kappa: Floats) -> Floats:
            level = likelihood.profile(kappa).log_likelihood
            return (level.max() - level) / self._kappa_spread

        wide = np.geomspace(likelihood.slowest, likelihood.fastest, 2000)
        near = np.flatnonzero(fall(wide) < 12)
        first, last = max(near[0] - 1, 0), min(near[-1] + 1, len(wide) - 1)
        self._kappa = np.geomspace(wide[first], wide[last], 2000)
        self._fall = fall(self._kappa)
        profile = likelihood.profile(self._kappa)
        self._profile = profile._replace(m_error=profile.m_error * math.sqrt(m_spread))
        # Every autocorrelation over one step is taken as equally likely beforehand.
        weight = self._kappa * np.exp(-self._fall - self._kappa * likelihood.step)
        self._weight = weight / weight.sum()

    def kappa(self) -> Interval:
        """The likelihood-ratio interval: from 0, or to infinity, where the data set no bound."""
        inside = self._fall <= _CUT
        low, high = self._kappa[inside][[0, -1]]
        return 0.0 if inside[0] else low, math.inf if inside[-1] else high

    def c(self) -> Interval:
        """The likelihood-ratio interval, over every κ. It has no upper end if κ has none."""
        inside = self._fall <= _CUT
        # With u = 2 ln(best c / c), the log-likelihood falls by freedom × (e^u - 1 - u) / 2.
        room = 2 * (_CUT - self._fall[inside]) * self._c_spread / self._freedom + 1e-12
        low, high = (
            self._profile.c[inside] / np.sqrt(-special.lambertw(-np.exp(-1 - room), branch).real)
            for branch in (-1, 0)
        )
        return low.min(), math.inf if inside[-1] else high.max()

    def m(self) -> Interval:
        """Student's interval, averaged over κ, since a slower κ leaves m less certain."""
        centre, error = self._profile.m[::20], self._profile.m_error[::20]
        weight = self._weight[::20] / self._weight[::20].sum()

        def beyond(m: float, share: float) -> float:
            return weight @ special.stdtr(self._freedom, (m - centre) / error) - share

        bracket = (centre - 10 * error).min(), (centre + 10 * error).max()
        low, high = (
            optimize.brentq(beyond, *bracket, args=(share,), xtol=1e-6 * error.min())
            for share in (_TAIL, 1 - _TAIL)
        )
        return low, high

    def draw(self, rng: np.random.Generator) -> tuple[float, float, float]:
        """κ, then c given κ, then m given both."""
        row = rng.choice(len(self._weight), p=self._weight)
        freedom = self._freedom / self._c_spread
        scale = math.sqrt(freedom / rng.chisquare(freedom))
        m = self._profile.m[row] + scale * self._profile.m_error[row] * rng.standard_normal()
        return float(self._kappa[row]), float(m), float(scale * self._profile.c[row])


class FundingUncertainty(NamedTuple):
    """Of (q, intercept): Student's t, with a covariance of `loadings @ loadings.T`."""

    loadings: Floats

    def margins(self) -> Floats:
        """The half-width of each interval."""
        quantile = special.stdtrit(self.loadings.shape[1], 1 - _TAIL)
        return quantile * np.sqrt((self.loadings**2).sum(axis=1))

    def draw(self, rng: np.random.Generator) -> Floats:
        """An error in each."""
        freedom = self.loadings.shape[1]
        normal = self.loadings @ rng.standard_normal(freedom)
        return normal * math.sqrt(freedom / rng.chisquare(freedom))


def uncertainty(samples: Samples, fit: Fit) -> tuple[ReversionUncertainty, FundingUncertainty]:
    """Of the basis's parameters, and of funding's."""
    residuals = samples.funding - fit.funding_intercept - fit.q * samples.funding_basis
    reversion = ReversionUncertainty(samples.time, samples.basis)
    return reversion, funding_uncertainty(samples.funding_basis, residuals)


def funding_uncertainty(basis: Floats, residuals: Floats) -> FundingUncertainty:
    """Errors that are robust to autocorrelation and to changing variance.

    The variance comes from the few slowest cosine waves in each settlement's influence on the
    estimates (equal-weighted cosines). Funding errors last for weeks, which is longer than
    Newey-West's usual lags reach.
    """
    design = np.column_stack([basis - basis.mean(), np.ones(len(basis))])
    unit = design / np.sqrt((design**2).sum(axis=0))
    weights = design / (design**2).sum(axis=0)
    weights[:, 1] -= basis.mean() * weights[:, 0]
    return _cosine_errors(weights, unit, residuals)


def regression_uncertainty(design: Floats, residuals: Floats) -> FundingUncertainty:
    """The same errors, for the coefficients of any regression."""
    return _cosine_errors(linalg.pinv(design).T, linalg.orth(design), residuals)


def _cosine_errors(weights: Floats, unit: Floats, residuals: Floats) -> FundingUncertainty:
    """`weights` take the data to each estimate, and `unit` is an orthonormal basis of the fit."""
    waves, count = _waves(residuals), len(residuals)
    cosines = np.cos(np.pi * np.outer(np.arange(1, waves + 1), np.arange(count) + 0.5) / count)
    loadings = []
    for weight in weights.T:
        probes = cosines * weight
        # The fit has absorbed part of each wave, so scale by the part that is left to be seen.
        seen = (probes**2).sum() - ((probes @ unit) ** 2).sum()
        loadings.append(probes @ residuals * math.sqrt(weight @ weight / seen))
    return FundingUncertainty(np.array(loadings))


def _waves(residuals: Floats) -> int:
    """How many waves are slow beside the errors' own memory: fewer, the longer that lasts."""
    # The slowest 64 waves are the series in 64 blocks, with the quick noise averaged out.
    power = fft.dct(residuals, norm="ortho")[1 : min(len(residuals) // 2, 64) + 1] ** 2
    blocks = len(power)
    memory = np.cos(np.pi * np.arange(1, blocks + 1) / blocks) @ power / (power.sum() or 1.0)
    independent = blocks * (1 - memory) / (1 + memory)
    return int(np.clip(independent / 5, 2, _MOST_WAVES))
