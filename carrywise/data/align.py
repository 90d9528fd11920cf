"""Put the legs on one grid, mark stale bars, and snap settlements to their hour."""

from dataclasses import dataclass

import numpy as np

from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.units import HOUR, MINUTE, Flags, Floats, Ints, show_time


@dataclass(frozen=True)
class Candles:
    """One leg's bars, stamped by their open, sorted and without repeats."""

    time: Ints
    close: Floats
    high: Floats | None = None
    volume: Floats | None = None
    taker_buy: Floats | None = None


@dataclass(frozen=True)
class Funding:
    """Settlements as the venue stamped them, sorted and without repeats."""

    time: Ints
    rate: Floats


def snap(stamps: Ints) -> Ints:
    """The hour of each settlement. Venues stamp them up to half an hour late."""
    return (stamps + MINUTE) // HOUR * HOUR


def align(
    spot: Candles, perp: Candles, funding: Funding, mark: Candles | None = None, *, name: str
) -> Market:
    """The market over the span that both legs cover."""
    interval = int(np.median(np.diff(spot.time)))
    first, last = max(spot.time[0], perp.time[0]), min(spot.time[-1], perp.time[-1])
    if last <= first:
        raise InputError(
            f"The legs of {name} do not overlap: spot runs from {show_time(spot.time[0])} to "
            f"{show_time(spot.time[-1])}, and the perp from {show_time(perp.time[0])} to "
            f"{show_time(perp.time[-1])}. Give both legs for the same dates."
        )
    opens = np.arange(first, last + 1, interval)

    def on_grid(leg: Candles, values: Floats | None) -> Floats:
        column = np.full(len(opens), np.nan)
        inside = (leg.time >= first) & (leg.time <= last) & ((leg.time - first) % interval == 0)
        if values is not None:
            column[(leg.time[inside] - first) // interval] = values[inside]
        return column

    spot_close, perp_close = on_grid(spot, spot.close), on_grid(perp, perp.close)
    spot_volume, perp_volume = on_grid(spot, spot.volume), on_grid(perp, perp.volume)
    spot_halted, perp_halted = _halted(spot_close, spot_volume), _halted(perp_close, perp_volume)
    stale = spot_halted | perp_halted
    ratio = _last_good(perp_close / spot_close, ~stale)
    priced = ~(spot_halted & perp_halted)
    spot_price = _last_good(np.where(spot_halted, perp_close / ratio, spot_close), priced)
    perp_price = _last_good(np.where(perp_halted, spot_close * ratio, perp_close), priced)
    mark_close = perp_price if mark is None else on_grid(mark, mark.close)
    mark_close = np.where(np.isnan(mark_close), perp_price, mark_close)
    settled = snap(funding.time)
    inside = (settled > first) & (settled <= opens[-1] + interval)
    market = Market(
        name=name,
        interval=interval,
        time=opens + interval,
        spot=spot_price,
        perp=perp_price,
        mark=mark_close,
        mark_high=mark_close if mark is None else np.fmax(on_grid(mark, mark.high), mark_close),
        stale=stale,
        settlement_time=settled[inside],
        settlement_rate=funding.rate[inside],
        spot_volume=None if spot.volume is None else spot_volume,
        perp_volume=None if perp.volume is None else perp_volume,
    )
    return market[int(np.argmin(stale)) :]


def _halted(close: Floats, volume: Floats) -> Flags:
    idle = np.isnan(close) | (volume == 0)
    # The halt began during the bar before, whose close is therefore old.
    return idle | np.append(idle[1:], False)


def _last_good(values: Floats, good: Flags) -> Floats:
    return values[np.maximum.accumulate(np.where(good, np.arange(len(values)), 0))]
