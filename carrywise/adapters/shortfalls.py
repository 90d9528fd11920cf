"""Compare what the store holds with what was asked for, and say where it falls short."""

from collections.abc import Iterator

import numpy as np

from carrywise.adapters.download import Download
from carrywise.adapters.venues import leg_of
from carrywise.data.market import LONGEST_USUAL_FUNDING, Finding
from carrywise.data.store import Span
from carrywise.units import Ints, show_time


def funded(hours: Ints) -> Span:
    """From one interval before the first settlement to when the one after the last is due."""
    gaps = np.minimum(np.diff(hours), LONGEST_USUAL_FUNDING).tolist() or [LONGEST_USUAL_FUNDING]
    return int(hours[0]) - gaps[0], int(hours[-1]) + gaps[-1]


def shortfalls(download: Download) -> Iterator[Finding]:
    """The series that begin later or end sooner than was asked, after a complete fetch."""
    client, since, end = download.client, show_time(download.since), show_time(download.end)
    for series, start, stop in download.wanted():
        venue, funding = client.links[leg_of(series.name)].venue, series.name == "funding"
        what = f"{client.coin} {series.name}" + ("" if funding else " bars")
        why = venue.keeps if funding == (venue.scarce == "funding") else ""
        slots = series.slots
        slots = slots[(slots >= start) & (slots < stop)]
        lacks = []
        if len(slots):
            # The nearest rows that would be there, if the series went on.
            step, lag = series.step, 0 if funding else series.step
            before, after = funded(slots) if funding else (slots[0] - step, slots[-1] + step)
            if before >= start:
                lacks.append(f"{what} only from {show_time(slots[0] + lag)}, not {since}. {why}")
            if after < stop:
                lacks.append(f"{what} only up to {show_time(slots[-1] + lag)}, not {end}.")
        elif stop - start >= (LONGEST_USUAL_FUNDING if funding else series.step):
            lacks.append(f"no {what} from {since} to {end}. {why}")
        for lack in lacks:
            yield Finding("short history", f"{venue.name} has {lack}".strip())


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
