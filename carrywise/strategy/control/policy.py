"""A quadratic value function and the linear trading rule that attains it."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from carrywise.errors import InputError
from carrywise.units import Floats

X = TypeVar("X", float, Floats)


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
