"""The one door into a Market: put the legs on one grid, and mark the bars that are stale."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from carrywise.data.candles import Candles, Funding, runs, snap, typical
from carrywise.data.checks import breaks, prices, scale, settlements
from carrywise.data.market import Finding, Market
from carrywise.errors import InputError
from carrywise.units import Flags, Floats, Ints, show_duration, show_time

__all__ = ["MAX_BARS", "Candles", "Funding", "align", "snap"]

MAX_BARS = 20_000_000  # 38 years of minutes


def align(
    spot: Candles,
    perp: Candles,
    funding: Funding,
    mark: Candles | None = None,
    *,
    name: str,
    coin: str | None = None,
    venue: str | None = None,
    taker_fees: tuple[float, float] | None = None,
    origin: Mapping[str, str] | None = None,
    findings: Iterable[Finding] = (),
) -> Market:
    """The market over the span that both legs and the funding cover, with what is wrong in it.

    Refuses legs that do not overlap, are identical or are different coins, and funding that is
    absent or patchy. `findings` are the caller's own, which come first.
    """
    found = list(findings)
    spot, perp = breaks.in_one_unit(spot, "spot", found), breaks.in_one_unit(perp, "perp", found)
    mark = mark and breaks.in_one_unit(mark, "mark", found)
    spot, perp, interval = _same_bars(spot, perp, name, found)
    grid = _common_grid(spot, perp, interval, funding, name, found)
    spot, perp = grid.place(spot), grid.place(perp)
    spot_halted, perp_halted = _halted(spot), _halted(perp)
    stale = spot_halted | perp_halted
    if stale.all():
        raise InputError(
            f"The legs of {name} never trade in the same bar. Give both legs for the same dates."
        )
    perp = prices.in_units_of(spot, perp, "perp", found)
    found += prices.compare_legs(spot, perp, stale, interval, name)

    ratio = _last_good(perp.close / spot.close, ~stale)
    priced = ~(spot_halted & perp_halted)
    spot_price = _last_good(np.where(spot_halted, perp.close / ratio, spot.close), priced)
    perp_price = _last_good(np.where(perp_halted, spot.close * ratio, perp.close), priced)
    mark_close, mark_high = _mark(mark, replace(perp, close=perp_price), grid, name, found)
    settled = snap(funding.time)
    inside = (settled > grid.opens[0]) & (settled <= grid.opens[-1] + interval)
    market = Market(
        name=name,
        interval=interval,
        time=grid.opens + interval,
        spot=spot_price,
        perp=perp_price,
        mark=mark_close,
        mark_high=mark_high,
        stale=stale,
        settlement_time=settled[inside],
        settlement_rate=funding.rate[inside],
        spot_volume=spot.volume,
        perp_volume=perp.volume,
        spot_taker_buy=spot.taker_buy,
        perp_taker_buy=perp.taker_buy,
        coin=coin,
        venue=venue,
        taker_fees=taker_fees,
        origin=dict(origin or {}),
    )
    found += prices.examine(market, spot, perp) + settlements.examine(market, funding)
    found += scale.examine(market, prorated=funding.prorated)
    return replace(market, findings=tuple(found))[int(np.argmin(stale)) :]


@dataclass(frozen=True)
class _Grid:
    opens: Ints
    interval: int

    def place(self, leg: Candles) -> Candles:
        """A leg with a row for every bar, NaN where it has none."""
        leg = leg.take(slice(*np.searchsorted(leg.time, [self.opens[0], self.opens[-1] + 1])))
        if np.array_equal(leg.time, self.opens):
            return leg
        rows = (leg.time - self.opens[0]) // self.interval

        def spread(values: Floats) -> Floats:
            column = np.full(len(self.opens), np.nan)
            column[rows] = values
            return column

        optional = (leg.high, leg.volume, leg.taker_buy)
        return Candles(
            self.opens, spread(leg.close), *(None if v is None else spread(v) for v in optional)
        )


def _same_bars(
    spot: Candles, perp: Candles, name: str, found: list[Finding]
) -> tuple[Candles, Candles, int]:
    """Both legs in bars of one length that begin together."""
    legs = {"spot": spot, "perp": perp}
    legs = {role: _regular(leg, role, name, found) for role, leg in legs.items()}
    longest = max(legs.values(), key=lambda leg: leg.interval)
    interval, origin = longest.interval, int(longest.time[0])
    for role, leg in legs.items():
        if interval % leg.interval or (leg.time[0] - origin) % leg.interval:
            raise InputError(
                f"The bars of {name} do not line up: spot has {_describe(spot)}, and the perp "
                f"{_describe(perp)}. Give both at one interval, and name the zone of any local "
                "time with --timezone."
            )
        if leg.interval < interval:
            legs[role] = leg.coarsened(interval, origin)
            message = (
                f"The {role} bars of {show_duration(leg.interval)} were joined into bars of "
                f"{show_duration(interval)}, to match the other leg."
            )
            found.append(Finding("interval", message, warns=False))
    return legs["spot"], legs["perp"], interval


def _regular(leg: Candles, role: str, name: str, found: list[Finding]) -> Candles:
    """A leg without the odd bar that is off its own grid."""
    if len(leg.time) < 2:
        raise InputError(f"{name} has fewer than two {role} bars. Give a longer history.")
    phase = leg.time % leg.interval
    off = phase != typical(phase)
    if not off.any():
        return leg
    count, first = off.sum(), show_time(leg.time[off][0])
    problem = f"{count:,} {role} rows are off the grid of {show_duration(leg.interval)} bars"
    if off.mean() > 0.02:
        raise InputError(
            f"In {name}, {problem}, first at {first}. Give candles of one interval, and name "
            "the zone of any local time with --timezone."
        )
    found.append(Finding("off grid", f"{problem} and were left out, first at {first}."))
    return leg.take(~off)


def _describe(leg: Candles) -> str:
    span = f"{show_time(leg.time[0])} to {show_time(leg.time[-1])}"
    return f"{show_duration(leg.interval)} bars from {span}"


def _common_grid(
    spot: Candles, perp: Candles, interval: int, funding: Funding, name: str, found: list[Finding]
) -> _Grid:
    if min(len(spot.time), len(perp.time)) < 2:
        raise InputError(f"The legs of {name} share fewer than two bars. Give a longer history.")
    first, last = max(spot.time[0], perp.time[0]), min(spot.time[-1], perp.time[-1])
    spans = f"spot has {_describe(spot)}, and the perp {_describe(perp)}"
    if last <= first:
        raise InputError(
            f"The legs of {name} do not overlap: {spans}. Give both legs for the same dates."
        )
    if (last - first) // interval >= MAX_BARS:
        raise InputError(
            f"{name} spans more than the limit of {MAX_BARS:,} bars: {spans}. Give longer bars "
            "or a shorter span."
        )
    if spot.time[0] != perp.time[0] or spot.time[-1] != perp.time[-1]:
        found.append(Finding("span", f"Only the shared span is used: {spans}.", warns=False))
    opens = np.arange(first, last + 1, interval)
    return _Grid(opens[settlements.covered(opens, interval, funding, name, found)], interval)


def _mark(
    mark: Candles | None, perp: Candles, grid: _Grid, name: str, found: list[Finding]
) -> tuple[Floats, Floats]:
    """The mark's close and high in each bar. The perp's close stands in where it is unknown."""
    if mark is None or len(mark.time) < 2:
        message = "There is no mark price, so the perp's close stands in for it."
        found.append(Finding("mark", message, warns=False))
        return perp.close, perp.close
    mark = _regular(mark, "mark", name, found)
    shorter, longer = sorted([mark.interval, grid.interval])
    if longer % shorter or (mark.time[0] - grid.opens[0]) % shorter:
        raise InputError(
            f"The mark of {name} has {_describe(mark)}, which do not line up with the legs' bars "
            f"of {show_duration(grid.interval)}. Give it at their interval, or leave it out."
        )
    length, origin = mark.interval, int(mark.time[0])
    if length < grid.interval:
        mark = mark.coarsened(grid.interval, int(grid.opens[0]))
    # A longer bar's close belongs to the last of our bars within it.
    at_close = mark.time + longer - grid.interval
    placed = grid.place(Candles(at_close, mark.close, mark.high))
    placed = prices.in_units_of(perp, placed, "mark", found)
    found += prices.compare_mark(placed, perp, length, grid.interval, name)
    close, high = np.where(np.isnan(placed.close), perp.close, placed.close), placed.high
    if high is not None and length > grid.interval:
        # Its high belongs to the bar in which the perp was highest.
        first, last = runs((grid.opens - origin) // length)
        peak = perp.close if perp.high is None else np.fmax(perp.high, perp.close)
        top = np.repeat(np.maximum.reduceat(peak, first), last - first + 1)
        high = np.where(peak == top, np.repeat(high[last], last - first + 1), np.nan)
    return close, close if high is None else np.fmax(high, close)


def _halted(leg: Candles) -> Flags:
    idle = np.isnan(leg.close)
    if leg.volume is not None:
        idle |= leg.volume == 0
    # The halt began during the bar before, whose close is therefore old.
    return idle | np.append(idle[1:], False)


def _last_good(values: Floats, good: Flags) -> Floats:
    """`values`, changed in place so that each bad row repeats the last good one."""
    bad = np.flatnonzero(~good)
    before_spell = np.where(np.diff(bad, prepend=-2) > 1, bad - 1, 0)
    values[bad] = values[np.maximum.accumulate(before_spell).clip(0)]
    return values
