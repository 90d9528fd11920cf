"""The no-trade band under linear fees, by dynamic programming.

With n the position as a share of the limit and γ its rate of trading, maximise

    E ∫ e^(-ρt) [ (s + κ_u u) n - φ n² - fee |γ| - λ γ² ] dt

    ds = -κ_s (s - mean) dt + σ_s dW₁      carry over cash that lasts, a year
    du = -κ_u u dt + σ_u dW₂               all that passing conditions will yet pay, once
    dn = γ dt + σ n dW₃                    the price moves n, and what passes the limit is sold

A trade also fills at a basis that is off by a noise e, seen beforehand and gone by the next step.

The unknown is v = ∂V/∂n, what one more unit held is worth. The account buys while v + e is above
the fee and sells while it is below minus the fee, so the band is where |v + e| ≤ fee.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from carrywise.jit import compiled, inlined
from carrywise.units import HOUR, YEAR, Floats

# Steps back from two years ahead. Only the near future needs short ones.
STEP = 8 * HOUR / YEAR
_STEPS = ((128, 12), (32, 12), (8, 16), (2, 12), (1, 12))  # (length in STEPs, how many)
_SLOW_NODES, _PASSING_NODES, _CELLS = 41, 11, 25
_GAUSS_HERMITE = ((1 / 6, -math.sqrt(3)), (2 / 3, 0.0), (1 / 6, math.sqrt(3)))


class Problem(NamedTuple):
    """The terms above. `forced_fee` is the cost of selling what the price pushes past the limit."""

    mean: float
    slow_kappa: float
    slow_volatility: float
    passing_kappa: float
    passing_deviation: float  # of u, in the long run
    fee: float
    noise_deviation: float = 0.0
    forced_fee: float = 0.0
    price_volatility: float = 0.0
    lambda_: float = 0.0
    phi: float = 0.0
    rho: float = 0.05
    floor: float = 0.0
    limit: float = 1.0


class Rule(NamedTuple):
    """A solved problem: v just after trading, for each slow node, passing node and cell of n."""

    problem: Problem
    slow: Floats
    passing: Floats
    worth: Floats

    def band(self, slow: Floats, passing: Floats, noise: Floats) -> tuple[Floats, Floats, Floats]:
        """The low edge, the high edge and the pace in each state."""
        p = self.problem
        low, high, pace = _edges(
            self.worth,
            np.interp(slow, self.slow, np.arange(len(self.slow))),
            np.interp(passing, self.passing, np.arange(len(self.passing))),
            noise,
            *map(float, (p.fee, p.lambda_, p.floor, p.limit)),
        )
        return low, high, pace


# Paper trading asks again at every bar. A run's memo would keep every rule of a sweep.
@lru_cache(maxsize=128)
def solve_band(problem: Problem) -> Rule:
    """Step back from a distant date at which the position is sold."""
    p = problem
    spread = p.slow_volatility / math.sqrt(2 * p.slow_kappa)
    slow = _nodes(_SLOW_NODES, 0.02, max(abs(p.mean) + 4 * spread, 1.0))
    # The outer nodes reach a windfall that would pay for a round trip by itself.
    fine = max(p.passing_deviation, p.fee / 20, 1e-9)
    passing = _nodes(_PASSING_NODES, fine, max(4 * fine, 4 * p.fee))
    width = (p.limit - p.floor) / _CELLS
    held = p.floor + width * (np.arange(_CELLS) + 0.5)

    passing_variance = 2 * p.passing_kappa * p.passing_deviation**2
    generators = (
        _chain(slow, p.slow_kappa * (p.mean - slow), p.slow_volatility**2),
        _chain(passing, -p.passing_kappa * passing, passing_variance),
        _price_drift(held, width, p.price_volatility),
    )
    moves = {1: [_exponential(generator * STEP) for generator in generators]}
    while (length := max(moves)) < _STEPS[0][0]:
        moves[2 * length] = [move @ move for move in moves[length]]

    shape = (len(slow), len(passing), _CELLS)
    before = after = np.full(shape, -float(p.fee))
    for length, count in _STEPS:
        dt, (of_slow, of_passing, of_price) = length * STEP, moves[length]
        discount, slip = math.exp(-p.rho * dt), 2 * p.lambda_ / dt * width

        def over(kappa: float, dt: float = dt) -> float:
            return -math.expm1(-(p.rho + kappa) * dt) / (p.rho + kappa)

        # Carry accrues through the step, so half of it is on coins that the limit may yet cut.
        earned = (
            (p.mean * over(0) + (slow - p.mean) * over(p.slow_kappa))[:, None, None]
            + (p.passing_kappa * passing * over(p.passing_kappa))[:, None]
            - 2 * p.phi * held * over(0)
        )
        kept = np.ascontiguousarray(of_price.T)
        earned = (earned + earned @ kept) / 2 - discount * p.forced_fee * (1 - kept.sum(axis=0))
        for _ in range(count):
            ahead = (of_slow @ before.reshape(len(slow), -1)).reshape(shape)
            ahead = (of_passing @ ahead).reshape(-1, _CELLS) @ kept
            after = earned + discount * ahead.reshape(shape)
            before = _before_trading(after, float(p.fee), slip, float(p.noise_deviation))
    return Rule(p, slow, passing, after)


def _nodes(count: int, fine: float, reach: float) -> Floats:
    """Nodes out to ±`reach`, which crowd within `fine` of zero, where the decisions are close."""
    return fine * np.sinh(np.linspace(-1, 1, count) * math.asinh(reach / fine))


def _chain(nodes: Floats, drift: Floats, variance: float) -> Floats:
    """The generator of a walk between neighbouring nodes, with this drift and variance."""
    gaps = np.diff(nodes)
    below, above, inner = gaps[:-1], gaps[1:], drift[1:-1]
    # Where the drift outruns the noise, noise is added: the mean stays exact, and rates positive.
    noise = np.maximum(variance, np.maximum(inner * above, -inner * below))
    up = np.concatenate([drift[:1] / gaps[0], (noise + inner * below) / above / (above + below)])
    down = np.concatenate(
        [(noise - inner * above) / below / (above + below), -drift[-1:] / gaps[-1]]
    )
    rates = np.diag(up, 1) + np.diag(down, -1)
    return rates - np.diag(rates.sum(axis=1))


def _price_drift(held: Floats, width: float, volatility: float) -> Floats:
    """The generator of ½σ² (n² v′)′. What leaves through the top cell is sold at the limit."""
    flow = (volatility * (held + width / 2) / width) ** 2 / 2
    rates = np.diag(flow[:-1], 1) + np.diag(flow[:-1], -1)
    out = rates.sum(axis=1)
    out[-1] += 2 * flow[-1]
    return rates - np.diag(out)


def _exponential(matrix: Floats) -> Floats:
    """By scaling and squaring, which keeps every entry of a transition matrix positive."""
    halvings = 6 + max(math.frexp(np.abs(matrix).max())[1], 0)
    small = matrix / 2**halvings
    result = np.eye(len(matrix)) + small + small @ small / 2
    for _ in range(halvings):
        result = result @ result
    return result


@compiled
def _before_trading(after: Floats, fee: float, slip: float, noise: float) -> Floats:
    """v before the noise is seen and the best trade is made."""
    before, cells = np.zeros_like(after), after.shape[-1]
    if slip == 0:  # every trade goes all the way, so v is only cut off at the fee
        flat, out = after.ravel(), before.reshape(-1)
        for weight, node in _GAUSS_HERMITE:
            for cell in range(len(flat)):
                out[cell] += weight * min(max(flat[cell] + node * noise, -fee), fee)
        return before
    worth, best = np.empty(cells), np.empty(cells)
    for i, j in np.ndindex(after.shape[:2]):
        for weight, node in _GAUSS_HERMITE:
            for cell in range(cells):
                worth[cell] = best[cell] = after[i, j, cell] + node * noise
            _trade(worth, best, 1, fee, slip)
            _trade(worth, best, -1, fee, slip)
            for cell in range(cells):
                before[i, j, cell] += weight * best[cell]
    return before


@inlined
def _trade(worth: Floats, best: Floats, side: int, fee: float, slip: float) -> None:
    """Set `best` to v in the cells from which a trade to this side pays.

    The trade stops where v after it equals its marginal cost: the fee, and `slip` for each cell.
    """
    cells, stop = len(worth), 0
    origin = 0 if side == 1 else cells - 1  # selling is buying, seen from the other end
    for cell in range(cells):
        if side * worth[origin + side * cell] <= fee:
            continue
        stop = max(stop, cell)
        while stop < cells and side * worth[origin + side * stop] > fee + slip * (stop - cell):
            stop += 1
        last = side * worth[origin + side * (stop - 1)]
        spare = last - fee - slip * (stop - 1 - cell)
        if stop == cells:
            part = 0.5 if spare > slip / 2 else spare / slip
        else:
            part = spare / (slip + last - side * worth[origin + side * stop])
        best[origin + side * cell] = side * (fee + slip * (stop - 1 - cell + part))


@compiled
def _edges(
    worth: Floats,
    slow: Floats,
    passing: Floats,
    noise: Floats,
    fee: float,
    lambda_: float,
    floor: float,
    top: float,
) -> Floats:
    """The band and pace at fractional nodes."""
    out, cells = np.empty((3, len(slow))), worth.shape[-1]
    width, here = (top - floor) / cells, np.empty(cells)
    for row in range(len(slow)):
        i, j = min(int(slow[row]), len(worth) - 2), min(int(passing[row]), worth.shape[1] - 2)
        a, b = slow[row] - i, passing[row] - j
        for cell in range(cells):
            lower = (1 - b) * worth[i, j, cell] + b * worth[i, j + 1, cell]
            upper = (1 - b) * worth[i + 1, j, cell] + b * worth[i + 1, j + 1, cell]
            here[cell] = (1 - a) * lower + a * upper + noise[row]
        bought, bought_for = _worth_trading(here, 1, fee)
        sold, sold_for = _worth_trading(here[::-1], -1, fee)
        out[0, row] = low = floor + bought * width
        out[1, row] = max(top - sold * width, low)
        # The pace at which a quadratic problem would close a gap that is worth as much. The root
        # undoes the step's length, so that it is exact there.
        cost = lambda_ * width * (bought * bought + sold * sold)
        eager = (bought_for + sold_for) / cost if cost > 0 else math.inf
        out[2, row] = eager / math.sqrt(1 + eager * STEP) if eager < math.inf else eager
    return out


@inlined
def _worth_trading(worth: Floats, side: int, fee: float) -> tuple[float, float]:
    """How many cells, from one end, gain more than the fee, and what they gain in all."""
    gain = 0.0
    for cell in range(len(worth)):
        spare = side * worth[cell] - fee
        if spare <= 0:
            if cell == 0:
                return 0.0, 0.0
            last = side * worth[cell - 1] - fee
            return cell - 0.5 + last / (last - spare), gain
        gain += spare
    return float(len(worth)), gain
