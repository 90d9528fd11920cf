"""Set up the experiment for the paper's own model."""

from collections.abc import Sequence

import numpy as np

from carrywise.backtests.montecarlo.beliefs import solvable
from carrywise.backtests.montecarlo.experiment import (
    Belief,
    Experiment,
    negligible,
    observed_steps,
    require_convergence,
)
from carrywise.backtests.montecarlo.paths import Rule, limit_of_paths, make_course, run_paths
from carrywise.backtests.montecarlo.prediction import policy_value
from carrywise.strategy.control.finite import solve_finite
from carrywise.strategy.control.model import Model
from carrywise.strategy.control.stationary import solve_stationary

DEFAULT_STEPS = tuple(500 * 2**doubling for doubling in range(9))


def plain_experiment(model: Model, beliefs: Sequence[Belief], steps: int | None) -> Experiment:
    """By default, on the first of `DEFAULT_STEPS` whose bias is negligible."""
    beliefs, mistaken, warnings = solvable(beliefs, lambda belief: solve_finite(belief).at)
    finite, stationary = solve_finite(model), solve_stationary(model)
    rules: list[Rule] = [finite.at, lambda t: stationary, *mistaken]
    best = finite.at(0.0).value(model.m, 0.0)
    predicted = np.array([best, *(policy_value(model, rule, best) for rule in rules[1:])])
    for count in DEFAULT_STEPS if steps is None else [steps]:
        course = make_course(model, rules, count)
        bias = np.array([limit_of_paths(course, k) for k in range(len(rules))]) - predicted
        if (abs(bias) <= negligible(predicted)).all():
            break
    require_convergence(bias, count)
    observed = make_course(model, rules, count, observed_steps(count)[1:].tolist())
    return Experiment(run_paths, course, observed, count, beliefs, predicted, bias, warnings)
