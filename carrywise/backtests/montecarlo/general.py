"""Set up the experiment for a general model."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from carrywise.backtests.montecarlo.beliefs import ignoring, solvable
from carrywise.backtests.montecarlo.experiment import (
    Belief,
    Experiment,
    negligible,
    observed_steps,
    require_convergence,
)
from carrywise.backtests.montecarlo.general_paths import (
    GeneralCourse,
    limit_of_paths,
    make_course,
    middles,
    run_paths,
)
from carrywise.errors import InputError
from carrywise.strategy.control.general.finite import GeneralFinite, policy_value
from carrywise.strategy.control.general.model import GeneralModel
from carrywise.strategy.control.general.stationary import solve_stationary
from carrywise.units import Floats

FIRST_STEPS, MOST_DEFAULT_STEPS = 200, 51_200
MOST_GAINS = 25_000_000  # over all steps and policies: 200 MB
_PILOT_PATHS = 64


def general_experiment(
    model: GeneralModel, beliefs: Sequence[Belief], steps: int | None, paths: int
) -> Experiment:
    """By default, on enough steps that the bias is under a quarter of the standard errors."""
    best, stationary = GeneralFinite(model).at(0.0).P, solve_stationary(model).gains
    beliefs, values, warnings = solvable([*beliefs, *ignoring(model)], partial(policy_value, model))
    start = np.r_[np.zeros(model.size), model.m[0], model.flows.mean, 1.0]
    predicted = np.array([best, policy_value(model, stationary), *values])[:, 0] @ start @ start

    most = max(MOST_GAINS // (len(predicted) * stationary.size), 1)
    if steps is not None and steps > most:
        raise InputError(f"--steps is too many for a model of this size. Give at most {most:,}.")
    most = steps or min(most, MOST_DEFAULT_STEPS)
    count = steps or min(FIRST_STEPS, most)
    while True:
        times, solved = middles(model, count), [model, *(belief.model for belief in beliefs)]
        gains = [GeneralFinite(each).gains(times) for each in solved]
        gains.insert(1, np.broadcast_to(stationary, gains[0].shape))
        course = make_course(model, np.stack(gains, axis=1))
        with np.errstate(all="ignore"):
            bias = limit_of_paths(course) - predicted
            excess = 0.0 if count == most else _excess(course, bias, predicted, paths)
        if excess <= 1:
            break
        count = min(count * min(math.ceil(1.1 * math.sqrt(excess)), 8), most)
    require_convergence(bias, count)
    observed = course._replace(observed=np.isin(np.arange(count) + 1, observed_steps(count)))
    work = 20 * model.size + 2 * model.size**2
    return Experiment(run_paths, course, observed, count, beliefs, predicted, bias, warnings, work)


def _excess(course: GeneralCourse, bias: Floats, predicted: Floats, paths: int) -> float:
    """The worst bias, of an objective or of a policy's cost, over what is allowed."""
    ends = np.empty((len(bias), 4, _PILOT_PATHS))
    run_paths(course, np.random.default_rng(0), ends, np.empty((0, 3, 0, _PILOT_PATHS), np.float32))
    deviations = np.array([ends[:, 3], ends[:, 3] - ends[0, 3]]).std(axis=-1)
    allowed = np.maximum(deviations / math.sqrt(paths) / 4, negligible(predicted) + 1e-300)
    return float(np.nan_to_num(abs(np.array([bias, bias - bias[0]])) / allowed, nan=1e6).max())
