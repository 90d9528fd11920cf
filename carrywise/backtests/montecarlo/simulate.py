"""The paper's experiment: policies on the same noise, with their trades moving the basis."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from carrywise.backtests.montecarlo.paths import (
    LANES,
    Course,
    Rule,
    limit_of_paths,
    make_course,
    run_paths,
)
from carrywise.backtests.montecarlo.prediction import policy_value
from carrywise.backtests.montecarlo.simulation import (
    BAND_LEVELS,
    VARIABLES,
    Mistake,
    Outcome,
    Simulation,
)
from carrywise.backtests.parallel import Progress, run_chunks
from carrywise.backtests.stats.distribution import Moments, Sketch
from carrywise.errors import InputError, suggest
from carrywise.strategy.control.finite import solve_finite
from carrywise.strategy.control.model import Model
from carrywise.strategy.control.policy import NoSolution
from carrywise.strategy.control.stationary import solve_stationary
from carrywise.units import Floats

PATHS = 20_000
MOST_PATHS, MOST_STEPS, MOST_SEED, MOST_MISTAKES = 10**10, 10**6, 10**13, 12
# The default is the first of these whose time-step bias is within TOLERANCE of the objective.
DEFAULT_STEPS = tuple(500 * 2**doubling for doubling in range(9))
TOLERANCE = 2e-5
# Only this many paths are followed over time, so that memory does not grow with the rest.
TRACKED_PATHS, SAMPLE_PATHS, OBSERVATIONS = 8 * LANES, 3, 200
MISJUDGED = ("kappa", "mu", "lambda", "m", "q", "r")
# A chunk is at most this many steps of a policy: a fraction of a second.
CHUNK_STEPS = 50_000_000
_POLICIES = ("finite", "stationary")


class _Job(NamedTuple):
    course: Course
    observed: Course
    paths: int
    seed: int


def simulate(
    model: Model | str | Path | None = None,
    *,
    paths: int = PATHS,
    steps: int | None = None,
    seed: int = 0,
    wrong: str | Iterable[str] = (),
    threads: int | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Simulation:
    """Run the finite-horizon and stationary policies of a model, by default the paper's example.

    `steps` defaults to enough that the time step does not show in the objective. Each item of
    `wrong` adds finite-horizon policies that believe in another value: "kappa=4", or "kappa"
    for half and double the true one. `client` is a Dask client.
    """
    model = model if isinstance(model, Model) else Model.load(model)
    paths = check_count(paths, "--paths", 2, MOST_PATHS)
    seed = check_count(seed, "--seed", 0, MOST_SEED)
    tried = DEFAULT_STEPS if steps is None else [check_count(steps, "--steps", 1, MOST_STEPS)]
    mistaken, warnings = _mistaken_rules(model, wrong)
    finite, stationary = solve_finite(model), solve_stationary(model)
    rules: list[Rule] = [finite.at, lambda t: stationary, *mistaken.values()]
    best = finite.at(0.0).value(model.m, 0.0)
    predicted = np.array([best, *(policy_value(model, rule, best) for rule in rules[1:])])

    negligible = TOLERANCE * np.maximum(abs(predicted), best)
    steps, course, bias = _choose_steps(model, rules, tried, predicted, negligible)
    observe = np.unique(np.linspace(0, steps, OBSERVATIONS + 1).round().astype(int))
    job = _Job(course, make_course(model, rules, steps, observe[1:].tolist()), paths, seed)
    tally = _Tally()

    def keep(blocks: range, parts: list[tuple[Floats, Any]]) -> None:
        for ends, track in parts:
            tally.add(ends, track)
        if progress is not None and paths * steps * len(rules) > 4 * CHUNK_STEPS:
            progress("Paths", tally.moments.count, paths)

    blocks = range(math.ceil(paths / LANES))
    size = min(CHUNK_STEPS // (LANES * steps * len(rules)), len(blocks) // 32, 64) or 1
    chunks = (blocks[first : first + size] for first in blocks[::size])
    finished = run_chunks(_run_blocks, job, chunks, keep, threads=threads, client=client)

    outcomes = [tally.outcome(k, model.m, predicted[k], bias[k]) for k in range(len(rules))]
    if not finished:
        warnings.append(f"Stopped after {tally.moments.count:,} of {paths:,} paths.")
    allowed = np.maximum([outcome.std_error / 2 for outcome in outcomes], negligible)
    if (abs(bias) > allowed).any():
        worst = int(np.argmax(abs(bias) / np.maximum(allowed, 1e-300)))
        warnings.append(
            f"{steps:,} steps are too coarse for this model: they shift an objective by "
            f"{bias[worst]:+.2g}, against a standard error of {outcomes[worst].std_error:.2g}. "
            "Raise --steps: doubling it cuts the shift to a quarter."
        )
    truth = model.to_dict()
    return Simulation(
        model=model,
        paths=tally.moments.count,
        steps=steps,
        seed=seed,
        times=observe * (model.T / steps),
        band_paths=min(tally.moments.count, TRACKED_PATHS),
        policies=dict(zip(_POLICIES, outcomes, strict=False)),
        mistakes=tuple(
            Mistake(name, truth[name], value, outcome)
            for (name, value), outcome in zip(mistaken, outcomes[len(_POLICIES) :], strict=True)
        ),
        finished=finished,
        warnings=(*model.warnings(), *warnings),
    )


def check_count(value: int, flag: str, least: int, most: int) -> int:
    """A whole number within its limits."""
    if not (least <= value <= most and value == int(value)):
        raise InputError(f"{flag} is {value}. Give a whole number from {least} to {most:,}.")
    return int(value)


def _choose_steps(
    model: Model, rules: Sequence[Rule], tried: Sequence[int], predicted: Floats, negligible: Floats
) -> tuple[int, Course, Floats]:
    """The first of `tried` with a negligible bias, or else the last; its course; and its bias."""
    for steps in tried:
        course = make_course(model, rules, steps)
        bias = np.array([limit_of_paths(course, k) for k in range(len(rules))]) - predicted
        if (abs(bias) <= negligible).all():
            break
    if not (abs(bias) < 1e100).all():
        raise InputError(
            f"The paths diverge at {steps:,} steps. Raise --steps, shorten T, or give --wrong "
            "values nearer the true ones."
        )
    return steps, course, bias


def _mistaken_rules(
    model: Model, wrong: str | Iterable[str]
) -> tuple[dict[tuple[str, float], Rule], list[str]]:
    """The policy for each wrong value, and a warning for each that has none."""
    truth, rules, warnings = model.to_dict(), {}, []
    items = [wrong] if isinstance(wrong, str) else wrong
    beliefs = dict.fromkeys(b for item in items for b in _beliefs(item, truth))
    if len(beliefs) > MOST_MISTAKES:
        raise InputError(f"--wrong gives {len(beliefs)} values. Give at most {MOST_MISTAKES}.")
    for name, value in beliefs:
        try:
            rules[name, value] = solve_finite(model.replace(**{name: value})).at
        except NoSolution as error:
            warnings.append(f"A belief in {name} = {value:g} is left out. {error}")
        except InputError as error:
            raise InputError(f"--wrong {name}={value:g}: {error}") from None
    return dict(rules), warnings


def _beliefs(item: str, truth: dict[str, float]) -> Sequence[tuple[str, float]]:
    found = []
    for part in item.split(","):
        name, equals, text = (word.strip() for word in part.partition("="))
        if name not in MISJUDGED:
            raise InputError(
                f"--wrong '{item}' is not understood. Write it as kappa=4, or as kappa for half "
                f"and double the true value. {suggest(name, MISJUDGED)}"
            )
        if not equals and truth[name] == 0:
            raise InputError(f"{name} is 0, and so is its double. Give --wrong {name}=VALUE.")
        try:
            values = [float(text)] if equals else [truth[name] / 2, truth[name] * 2]
        except ValueError:
            raise InputError(f"--wrong '{item}' needs a number, as in {name}=0.5.") from None
        found += [(name, value) for value in values]
    return found


def _run_blocks(job: _Job, blocks: range) -> list[tuple[Floats, Any]]:
    """Each block has a stream of its own, so nothing depends on how blocks are grouped."""
    parts = []
    for block in blocks:
        count, tracked = min(LANES, job.paths - block * LANES), block * LANES < TRACKED_PATHS
        course = job.observed if tracked else job.course
        observations = len(job.observed.ticks) - len(job.course.ticks) + 1 if tracked else 0
        ends = np.empty((course.orders.shape[1], 4, count))
        track = np.empty((len(_POLICIES) * tracked, 3, observations, count), np.float32)
        stream = np.random.SeedSequence(job.seed, spawn_key=[block])
        run_paths(course, np.random.default_rng(stream), ends, track)
        parts.append((ends, track))
    return parts


class _Tally:
    """Running statistics of D, N, wealth, the objective and its loss against the first policy."""

    def __init__(self) -> None:
        self._sketches: list[Sketch] = []
        self._tracks: list[Any] = []

    def add(self, ends: Floats, track: Any) -> None:
        batch = np.concatenate([ends, ends[:1, 3:] - ends[:, 3:]], axis=1)
        if not self._sketches:
            self.moments, self._sketches = Moments(batch), [Sketch(row) for row in ends[:, 2]]
        self.moments.add(batch)
        for sketch, wealth in zip(self._sketches, ends[:, 2], strict=True):
            sketch.add(wealth)
        if len(track):
            self._tracks.append(track)

    def outcome(self, policy: int, m: float, predicted: float, bias: float) -> Outcome:
        mean, error = self.moments.mean[policy], self.moments.std_error[policy]
        bands, samples = {}, {}
        for row, name in enumerate(VARIABLES if policy < len(_POLICIES) else ()):
            values = np.concatenate([track[policy, row] for track in self._tracks], axis=1)
            values = np.insert(values.astype(np.float64), 0, m if name == "D" else 0.0, axis=0)
            samples[name] = values[:, :SAMPLE_PATHS].T.copy()
            values.sort()
            bands[name] = values[:, [int(level * values.shape[1]) for level in BAND_LEVELS]].T
        return Outcome(
            objective=float(mean[3]),
            std_error=float(error[3]),
            predicted=float(predicted),
            step_bias=float(bias),
            loss=float(mean[4]),
            loss_std_error=float(error[4]),
            wealth=self._sketches[policy].describe(),
            final_mean=mean[:2],
            final_covariance=self.moments.covariance[policy, :2, :2],
            bands=bands,
            samples=samples,
        )
