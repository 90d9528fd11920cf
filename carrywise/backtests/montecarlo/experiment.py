"""An experiment that is ready to run: its policies, their predicted values, and its time steps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from carrywise.errors import InputError
from carrywise.units import Floats, Ints

POLICIES = ("finite", "stationary")
# A time step's bias is negligible within this share of the objective.
TOLERANCE = 2e-5
OBSERVATIONS = 200


class Belief(NamedTuple):
    """A wrong model, and the parameter or the extension in which it is wrong."""

    name: str
    model: Any
    true: float | None = None  # None where an extension is ignored
    believed: float | None = None


class Experiment(NamedTuple):
    """`POLICIES` and then the policy of each belief, as the rows of `predicted` and `bias`."""

    run_paths: Callable[[Any, np.random.Generator, Floats, Any], None]
    course: Any
    observed: Any  # the same course, with stops to observe
    steps: int
    beliefs: Sequence[Belief]
    predicted: Floats
    bias: Floats
    warnings: Sequence[str]
    work: int = 1  # of one policy's step, against the paper's model

    @property
    def negligible(self) -> Floats:
        """For each policy, a bias too small to matter."""
        return negligible(self.predicted)


def negligible(predicted: Floats) -> Floats:
    """For each predicted objective, a bias too small to matter."""
    return TOLERANCE * np.maximum(abs(predicted), predicted[0])


def observed_steps(steps: int) -> Ints:
    """The numbers of steps after which paths are observed, from 0."""
    return np.unique(np.linspace(0, steps, OBSERVATIONS + 1).round().astype(np.int64))


def require_convergence(bias: Floats, steps: int) -> None:
    """Refuse a course on which the paths run away."""
    if not (abs(bias) < 1e100).all():
        raise InputError(
            f"The paths diverge at {steps:,} steps. Raise --steps, shorten T, or give --wrong "
            "values nearer the true ones."
        )
