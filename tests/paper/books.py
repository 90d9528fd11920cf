"""A small book with all that a book may have, and a connection that fails on demand."""

import sqlite3
from dataclasses import replace
from functools import cache, partial

import numpy as np

from carrywise.adapters.markets import load_book
from carrywise.data.assembly import assemble
from carrywise.data.book import Default, Group
from carrywise.data.series import Flows
from carrywise.units import DAY, HOUR, parse_time

OPENS = parse_time("2020-03-01")
BAR = 8 * HOUR
ENDS = OPENS + 40 * DAY  # past a refit
BOUNDS = {"start": OPENS, "end": ENDS}
# A mint, a redemption that forces a sale, and one that falls between two closes.
FLOWS = Flows(
    "flows", OPENS + np.array([2 * DAY, 9 * DAY, 33 * DAY + HOUR]), np.cumsum([4e5, -9e5, -1e5])
)


@cache
def small_book():
    """Two coins on two venues, in bars of 8h. One market is listed late, and one ends early."""
    fields = ("time", "spot", "perp", "mark", "mark_high", "stale", "spot_volume", "perp_volume")
    members = []
    for member in load_book("synthetic:book,markets=4,venues=2,years=0.3").members:
        market = member.market
        rows = market.time % BAR == 0
        market = replace(
            market,
            interval=BAR,
            **{name: getattr(market, name)[rows] for name in fields},
            spot_taker_buy=None,
            perp_taker_buy=None,
        )[1:]
        members.append(replace(member, market=market, settings={"staking": 0.2}))
    first, late, early, last = members
    stale = np.isin(first.market.time, OPENS + BAR * np.array([1, 27, 28, 60]))
    members = [
        replace(first, market=replace(first.market, stale=stale)),
        replace(late, market=late.market.between(OPENS + 3 * DAY, None)),
        replace(early, market=early.market.between(None, OPENS + 17 * DAY), max_share=0.6),
        replace(last, settings={"staking": 0.15, "perp_fee": 0.0002}),
    ]
    book = assemble("small", members, {first.venue: Group(max_share=0.7, hazard=0.01, loss=0.1)})
    return replace(book, defaults=(Default(OPENS + 25 * DAY, "venue", last.venue, 0.02),))


class Writes:
    """Counts what is written to any database, and fails once `left` more have been."""

    def __init__(self, monkeypatch):
        self.left, self.count, writes = -1, 0, self

        class Failing(sqlite3.Connection):
            def execute(self, query, *values):
                return writes.done(query, super().execute(query, *values))

            def executemany(self, query, values):
                return writes.done(query, super().executemany(query, values))

        monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Failing))

    def done(self, query, cursor):
        verbs = ("INSERT", "REPLACE", "UPDATE", "DELETE", "CREATE", "ALTER")
        if query.startswith(verbs) or query.startswith("PRAGMA user_version ="):
            self.count, self.left = self.count + 1, self.left - 1
            if self.left == 0:
                raise sqlite3.OperationalError("database or disk is full")
        return cursor


def contents(path, *leave_out):
    """Every row of every table."""
    db = sqlite3.connect(path)
    try:
        names = [
            row[0] for row in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        ]
        return {n: db.execute(f"SELECT * FROM {n}").fetchall() for n in names if n not in leave_out}
    finally:
        db.close()
