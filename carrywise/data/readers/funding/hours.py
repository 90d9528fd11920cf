"""Whether settlements fall at the hours that venues use. Local time gives itself away there."""

from datetime import UTC

import numpy as np

from carrywise.data.candles import snap
from carrywise.data.market import LONGEST_USUAL_FUNDING as EIGHT_HOURS
from carrywise.data.market import Finding
from carrywise.data.readers.hints import Hints, zone
from carrywise.data.readers.layouts import LATE_SETTLERS
from carrywise.data.readers.selection import identities
from carrywise.data.readers.sheet import Sheet
from carrywise.data.readers.stamps import to_utc
from carrywise.errors import InputError
from carrywise.units import HOUR, MINUTE, Flags, Ints

_SUMMER_TIME_ZONES = (
    *("America/Los_Angeles", "America/Denver", "America/Chicago", "America/New_York"),
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
)


def off_hours(time: Ints) -> Flags:
    """Settlements in a steady rhythm that miss its hours, such as 00:00, 08:00 and 16:00 UTC."""
    gaps = np.diff(snap(time))
    steady = (gaps[1:] == gaps[:-1]) & (gaps[1:] > 0) & (EIGHT_HOURS % gaps[1:].clip(1) == 0)
    return ((time[1:-1] + MINUTE) % gaps[1:].clip(1) >= HOUR / 2)[steady]


def check_hours(
    sheet: Sheet, time: Ints, local: Ints | None, beside: bool, hints: Hints, found: list[Finding]
) -> None:
    """Refuse settlements that look like local time. They may stand `beside` a perp's bars."""
    off = off_hours(time)
    if off.sum() <= 0.01 * len(off):
        return
    stated = hints.zone_of("funding")
    is_late = np.mean(off & off_hours(time + 4 * HOUR)) <= 0.01
    venues = {each.venue for each in identities(sheet, "funding")}
    if is_late and (local is None or stated is not None or venues & LATE_SETTLERS):
        message = f"{sheet.name} settles at 04:00, 12:00 and 20:00 UTC, as some venues do."
        found.append(Finding("stamps", message, warns=False))
        return
    problem = f"The settlements in {sheet.name} miss the usual hours of 00:00, 08:00 and 16:00 UTC"
    if beside:
        problem += " (a repeated rate counts from the row in which it changes)"
    if local is None or stated is UTC:
        found.append(Finding("stamps", f"{problem}. Check that its times are the venue's."))
        return
    names = [f"UTC{hours:+d}" for hours in range(-11, 14)] + ["UTC+5:30", *_SUMMER_TIME_ZONES]
    fits = [name for name in names if not off_hours(to_utc(local, zone(name))).any()]
    why = f"when read as {stated}" if stated else "and name no zone, so they look like local time"
    choices = f" These zones fit: {', '.join(fits)}." if fits else ""
    late = [name for name in names if not off_hours(to_utc(local, zone(name)) + 4 * HOUR).any()]
    if late := [name for name in late if name not in fits]:
        choices += f" For a venue that settles at 04:00, 12:00 and 20:00: {', '.join(late)}."
    raise InputError(
        f"{problem} {why}.{choices} Name the zone with --timezone funding=ZONE, or with "
        "--timezone ZONE if the other files share it. If they are UTC, pass --timezone UTC."
    )
