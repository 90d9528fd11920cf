"""The figures of a calibration and of a solution."""

from collections.abc import Iterator

import numpy as np

from carrywise.report.chart import (
    BLUE,
    GREY,
    ORANGE,
    Chart,
    Panel,
    bars,
    chart,
    colours,
    line,
    points,
    titled,
    unlisted,
    values,
    whiskers,
)
from carrywise.strategy.control.general.solution import GeneralSolution
from carrywise.strategy.control.solution import Solution
from carrywise.strategy.estimation.calibration import Calibration
from carrywise.units import DAY, YEAR, Floats, parse_duration

MOST_SETTLEMENTS = 6000
GAINS = {
    "gamma_n": "γ_N, on the position",
    "gamma_d": "γ_D, on the basis",
    "gamma_0": "γ_0, constant",
}


def calibration_charts(result: Calibration) -> Iterator[Chart]:
    """The fit against the data."""
    return (draw(result) for draw in (_distribution, _autocorrelation, _kappa_by_step, _funding))


def _distribution(result: Calibration) -> Chart:
    fit, basis = result.fit, 1e4 * result.samples.basis
    counts, edges = np.histogram(basis, bins=min(max(len(basis) // 10, 10), 100))
    deviation = 1e4 * fit.c / np.sqrt(2 * fit.kappa)
    grid = np.linspace(edges[0], edges[-1], 400)
    density = (
        np.exp(-0.5 * ((grid - 1e4 * fit.m) / deviation) ** 2) / deviation / np.sqrt(2 * np.pi)
    )
    expected = density * len(basis) * (edges[1] - edges[0])
    seen = bars((edges[1:] + edges[:-1]) / 2, np.where(counts, counts, np.nan), "Data", GREY)
    top = np.log10(max(counts.max(), expected.max())) + 0.2
    return chart(
        "distribution",
        "Distribution of the basis",
        "On a log scale, to show the tails. Bars above the curve are more common than the model "
        "allows.",
        Panel(
            "Samples",
            [seen, line(grid, expected, "Model", BLUE, width=2)],
            weight=1.5,
            axis={"type": "log", "range": [-0.3, float(top)], "dtick": 1},
        ),
        x=titled("Basis, bp"),
        bargap=0.05,
    )


def _autocorrelation(result: Calibration) -> Chart:
    samples, step = result.samples, parse_duration(result.step)
    # On a regular grid, so that a gap does not shorten a lag.
    slots = (samples.time - samples.time[0]) // step
    centred = np.full(slots[-1] + 1, np.nan)
    centred[slots] = samples.basis - samples.basis.mean()
    longest = max(min(len(centred) // 4, max(60 * DAY // step, 12)), 2)
    lags = np.unique(np.linspace(1, longest, 60).astype(int))
    products = [centred[lag:] * centred[:-lag] for lag in lags]
    seen = [np.nanmean(p) if np.isfinite(p).any() else np.nan for p in products]
    days = np.linspace(0, longest * step / DAY, 400)
    traces = [
        points(lags * step / DAY, np.array(seen) / samples.basis.var(), "Data", GREY, size=6),
        line(days, np.exp(-result.fit.kappa * days * DAY / YEAR), "Model", BLUE, width=2),
    ]
    return chart(
        "autocorrelation",
        "Autocorrelation of the basis",
        "Data that stay above the curve mean a slower cycle, which one κ cannot describe.",
        Panel("Correlation", traces, weight=1.5),
        x=titled("Lag, days"),
    )


def _kappa_by_step(result: Calibration) -> Chart:
    estimate, low, high = np.array(
        [[k.estimate, k.low, k.high] for k in result.kappa_by_step.values()]
    ).T
    low, high = np.maximum(low, estimate / 10), np.minimum(high, 10 * estimate)
    marks = points(np.arange(len(estimate), dtype=float), estimate, "κ", BLUE, size=9)
    marks |= {"x": list(result.kappa_by_step), **whiskers(estimate - low, high - estimate, BLUE)}
    return chart(
        "kappa_by_step",
        "κ by step",
        "With 95% intervals, cut at a factor of ten. If the model held, κ would be the same at "
        "every step.",
        Panel(
            "κ, a year",
            [unlisted(marks)],
            "~g",
            axis={"type": "log", "dtick": "D2"},
        ),
        x=titled("Step", type="category"),
    )


def _funding(result: Calibration) -> Chart:
    fit, basis, funding = result.fit, result.samples.funding_basis, result.samples.funding
    extremes = [basis.argmin(), basis.argmax(), funding.argmin(), funding.argmax()]
    rows = np.union1d(np.arange(0, len(basis), -(-len(basis) // MOST_SETTLEMENTS)), extremes)
    cloud = points([], [], "Settlements", GREY, size=4, opacity=0.45)
    ends = np.array([basis.min(), basis.max()])
    traces = [
        cloud | {"x": values(1e4 * basis[rows]), "y": values(funding[rows])},
        line(1e4 * ends, fit.funding_intercept + fit.q * ends, "Model", BLUE, width=2),
    ]
    return chart(
        "funding",
        "Funding against the basis",
        "Each settlement, at a yearly rate, against the mean basis over its own interval.",
        Panel("Funding a year", traces, "~%", 1.8),
        x=titled("Basis, bp"),
        hovermode="closest",
    )


def solution_charts(result: Solution | GeneralSolution) -> Iterator[Chart]:
    """The gains over time, against their stationary values."""
    # At real scales all the change comes in the last instants, so sample those densely.
    shares = np.union1d(np.linspace(0, 1, 301), 1 - np.geomspace(1e-6, 1, 200))
    time = result.model.T * shares
    if isinstance(result, GeneralSolution):
        return _general_gains(result, time)
    return _gains(result, time)


def _gains(result: Solution, time: Floats) -> Iterator[Chart]:
    panels = []
    finite = result.finite.at(time) if "finite" in result.horizons else None
    for gain, label in GAINS.items():
        traces = []
        if finite is not None:
            traces.append(line(time, getattr(finite, gain), "finite", ORANGE, width=2))
        if "stationary" in result.horizons:
            level = np.full(len(time), getattr(result.stationary, gain))
            traces.append(line(time, level, "stationary", BLUE, dash="dash"))
        panels.append(Panel(label, traces))
    yield chart(
        "gains",
        "The gains over time",
        "The policy trades at γ_N n + γ_D d + γ_0 a year. With a horizon, it stops chasing the "
        "basis near the end, and unwinds.",
        *panels,
        x=titled("t, years"),
    )


def _general_gains(result: GeneralSolution, time: Floats) -> Iterator[Chart]:
    model, k = result.model, result.model.size
    solved = {}
    if "finite" in result.horizons:
        solved["solid"] = result.finite.gains(time)
    if "stationary" in result.horizons:
        solved["dash"] = np.repeat(result.stationary.gains[None], len(time), axis=0)
    own = np.arange(k)
    columns = {"Own γ_N": own, "Own γ_D": k + own, "γ_Z": [-2] * k, "γ_0": [-1] * k}
    if not model.flows.tracking:
        del columns["γ_Z"]
    colour = colours(model.names)
    for regime, title in enumerate(model.regimes):
        panels = [
            Panel(
                label,
                [
                    line(time, gains[:, regime, j, column[j]], name, colour[name], dash=dash)
                    for dash, gains in solved.items()
                    for j, name in enumerate(model.names)
                ],
            )
            for label, column in columns.items()
        ]
        several = len(model.regimes) > 1
        yield chart(
            f"gains_{regime + 1}" if regime else "gains",
            "The gains over time" + f", in regime {title}" * several,
            "Each market's gains on its own position and basis, on flows, and its constant. "
            "Solid lines have a horizon, and dashed ones are stationary.",
            *panels,
            x=titled("t, years"),
        )
