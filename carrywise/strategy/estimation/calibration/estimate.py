"""An estimate with its interval, and the samples that it was made from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from carrywise.tables import number
from carrywise.units import Floats, Ints


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval. `high` is infinite where the data set no upper bound."""

    estimate: float
    low: float
    high: float

    @classmethod
    def within(cls, value: float, interval: tuple[float, float]) -> Self:
        """With the interval stretched to hold the value, as a bias correction may leave it."""
        return cls(value, float(min(interval[0], value)), float(max(interval[1], value)))

    @classmethod
    def from_dict(cls, ends: Mapping[str, Any]) -> Self:
        """As JSON holds it, where null stands for no upper bound."""
        high = math.inf if ends["high"] is None else ends["high"]
        return cls(float(ends["estimate"]), float(ends["low"]), float(high))

    def cells(self, spec: str, scale: float = 1) -> list[str]:
        """The value and both ends, for a table."""
        ends = (self.estimate, self.low, self.high)
        return ["no bound" if end == math.inf else number(end * scale, spec) for end in ends]


class Samples(NamedTuple):
    """What was fitted: the basis at each step, and each settlement as a rate a year."""

    time: Ints
    basis: Floats
    funding_basis: Floats  # the mean basis over the settlement's own interval
    funding: Floats
