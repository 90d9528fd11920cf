"""A quadratic value function and the linear trading rule that attains it."""

import threading
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from carrywise.errors import InputError
from carrywise.units import Floats

X = TypeVar("X", float, Floats)

# Feedback this many times faster than any rate in the model is a pole, not a solution.
POLE = 1e4
# LSODA keeps its state in globals in some SciPy releases, and sweeps run in threads.
LSODA_LOCK = threading.Lock()


class NoSolution(InputError):
    """The parameters leave the problem without a finite value or a stable policy."""


@dataclass(frozen=True, eq=False)
class Policy(Generic[X]):
    """V = A n² + B nd + C n + E d² + F d + G, and γ* = γ_N n + γ_D d + γ_0.

    Each field is a number, or an array with one for each time. Arguments broadcast with them.
    """

    A: X
    B: X
    C: X
    E: X
    F: X
    G: X
    gamma_n: X
    gamma_d: X
    gamma_0: X

    @property
    def pace(self) -> X:
        """The rate a year at which the gap to the aim is closed: γ* = pace × (aim - n)."""
        return -self.gamma_n

    def aim(self, d: float | Floats) -> Any:
        """The position at which the policy would not trade, when the basis is d."""
        return (self.gamma_d * d + self.gamma_0) / self.pace

    def rate(self, d: float | Floats, n: float | Floats) -> Any:
        """The optimal rate of trading, a year, at basis d and position n."""
        return self.gamma_n * n + self.gamma_d * d + self.gamma_0

    def value(self, d: float | Floats, n: float | Floats) -> Any:
        """The expected objective from basis d and position n onward."""
        return (self.A * n + self.B * d + self.C) * n + (self.E * d + self.F) * d + self.G


def time_left(t: ArrayLike, horizon: float) -> Floats:
    """The years from each time to the horizon."""
    times = np.asarray(t, dtype=np.float64)
    outside = ~(np.abs(times - horizon / 2) <= horizon * (0.5 + 1e-12))
    if outside.any():
        raise InputError(
            f"The time {times[outside][0]:g} is outside the horizon. Give a time in years "
            f"from 0 to T = {horizon:g}."
        )
    return np.asarray(np.clip(horizon - times, 0, horizon))
