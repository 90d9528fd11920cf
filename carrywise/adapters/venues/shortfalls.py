"""Compare what the store holds with what was asked for, and say where it falls short."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from carrywise.adapters.venues.catalogue import leg_of
from carrywise.adapters.venues.download import Download
from carrywise.data.market import LONGEST_USUAL_FUNDING, Finding
from carrywise.data.store import Span, StoredSeries
from carrywise.units import DAY, Ints, show_time

LONGEST_HOLE = 7 * DAY  # a market is not carried across a longer one


def unbroken(download: Download, within: Span) -> list[Span]:
    """The spans of bar opens that have both legs and their funding throughout, oldest first."""
    step, runs = download.client.interval, [within]
    needed = [download.series[name] for name in ("funding", "spot", "perp")]
    for series in needed:
        spans = []
        for slots in _stretches(series):
            first, last = _funded(slots) if series.name == "funding" else slots[[0, -1]] + [0, step]
            spans.append((int(-(-first // step) * step), int(last // step * step)))
        runs = [(max(a, c), min(b, d)) for a, b in runs for c, d in spans]
        runs = [(start, stop) for start, stop in runs if stop - start > step]
    return [(start, stop) for start, stop in runs if len(needed[0].within(start + 1, stop + 1))]


def breaks(runs: list[Span], remedy: str) -> Iterator[Finding]:
    """What lies between unbroken spans."""
    for (_, start), (stop, _) in pairwise(runs):
        dates = f"{show_time(start)} to {show_time(stop)}"
        yield Finding("break", f"Prices or funding are missing from {dates}. {remedy}")


def _stretches(series: StoredSeries) -> Iterator[Ints]:
    """A series' times, cut wherever it was never fetched or has a long hole."""
    slots = series.slots
    for span in series.covered:
        inside = slots[slice(*np.searchsorted(slots, span))]
        if len(inside):
            yield from np.split(inside, np.flatnonzero(np.diff(inside) > LONGEST_HOLE) + 1)


def _funded(hours: Ints) -> Span:
    """From one interval before the first settlement to when the one after the last is due."""
    gaps = np.minimum(np.diff(hours), LONGEST_USUAL_FUNDING).tolist() or [LONGEST_USUAL_FUNDING]
    return int(hours[0]) - gaps[0], int(hours[-1]) + gaps[-1]


def shortfalls(download: Download) -> Iterator[Finding]:
    """The series that begin later or end sooner than was asked, after a complete fetch."""
    alike = defaultdict(list)
    for series, start, stop in download.wanted():
        venue = download.client.links[leg_of(series.name)].venue
        why = venue.keeps if (series.name == "funding") == (venue.scarce == "funding") else ""
        for lack in _lacks(download, series, start, stop, why):
            alike[venue.name, lack].append(series.name)
    for (name, lack), names in alike.items():
        what = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
        message = f"{name}'s {download.client.coin} {what} history {lack}"
        yield Finding("short history", message.strip())


def _lacks(
    download: Download, series: StoredSeries, start: int, stop: int, why: str
) -> Iterator[str]:
    since, end, step = show_time(download.since), show_time(download.end), series.step
    funding, slots = series.name == "funding", series.slots
    slots = slots[(slots >= start) & (slots < stop)]
    if not len(slots):
        if stop - start >= (LONGEST_USUAL_FUNDING if funding else step):
            yield f"has nothing from {since} to {end}. {why}"
        return
    # Where the nearest rows would be, if the series went on.
    before, after = _funded(slots) if funding else (slots[0] - step, slots[-1] + step)
    first, last = map(show_time, slots[[0, -1]] + (0 if funding else step))
    if before >= start:
        yield f"begins only on {first}, and was asked for from {since}. {why}"
    if after < stop:
        yield f"ends on {last}, and was asked for up to {end}."


def cautions(download: Download) -> Iterator[Finding]:
    """What a user should know of the source, whatever the dates."""
    venues = {link.venue for link in download.client.links.values()}
    for name in sorted(venue.name for venue in venues if not venue.verified):
        yield Finding(
            "unverified venue",
            f"{name} is read by a general path that is unverified, and its fees are ccxt's. "
            "Check the funding rates and their interval against the venue's own page.",
        )
    spot, perp = (download.series[leg].metadata.get("quote") for leg in ("spot", "perp"))
    if spot and perp and spot != perp:
        yield Finding(
            "two currencies",
            f"Spot is priced in {spot} and the perp in {perp}. They are taken to be equal, so "
            "any gap between the two shows as basis.",
        )
