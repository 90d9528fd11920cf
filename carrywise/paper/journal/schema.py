"""The journal's format. Each version is a promise: change it only together with a migration.

A book's tables are a single market's, with a `market` column wherever a row is one market's.
"""

from functools import cache

import numpy as np

from carrywise.backtests.engine.book.ledger import ledger_columns
from carrywise.backtests.engine.book.loop import BY_MARKET, Record
from carrywise.backtests.engine.book.state import BAR, BOOK_BAR, DECISION, BookArrays
from carrywise.backtests.engine.columns import FLOW_COLUMNS
from carrywise.strategy.account import Account

APPLICATION_ID = 0x43574A4C  # "CWJL"
VERSION = 2

# The tables that `checksums` covers, each with the column that says when a row belongs.
CHECKED = {
    "settings": "since",
    **dict.fromkeys(("series", "bars", "settlements", "fits", "decisions", "fills"), "time"),
    **dict.fromkeys(("ledger", "positions", "events", "flows", "checkpoints"), "time"),
}
POSITIONS = (*BY_MARKET, "pnl_funding")

Columns = dict[str, str]  # each one's declaration, by its name
_REAL, _INTEGER, _TEXT = "REAL NOT NULL", "INTEGER NOT NULL", "TEXT NOT NULL"
_KEY = "INTEGER PRIMARY KEY"


def _all(kind: str, names: str) -> Columns:
    return dict.fromkeys(names.split(), kind)


@cache
def tables(markets: int | None) -> dict[str, Columns]:
    """The tables for a book of so many markets, or with None for a single market."""
    book = markets is not None
    own = {"time": _INTEGER, "market": _TEXT} if book else {"time": _KEY}
    pair = "position short pressure wait impact_paid token"
    return {
        "settings": {"id": _KEY, "since": _INTEGER, **_all(_TEXT, "settings about")},
        "series": {"kind": "TEXT", "time": "INTEGER", "value": _REAL},
        "bars": {
            **own,
            **_all(_REAL, "spot perp mark mark_high"),
            "stale": _INTEGER,
            **_all("REAL", "spot_volume perp_volume spot_taker_buy perp_taker_buy open_interest"),
        },
        "settlements": {**own, "rate": _REAL, "booked": "INTEGER", "payment": "REAL"},
        "fits": {**own, "parameters": _TEXT},
        "decisions": {
            **own,
            **_all(_REAL, "low high pace shift" + " scale" * book),
            **_all(_TEXT, "signals reason"),
        },
        "fills": {
            **own,
            "filled_at": _INTEGER,
            **_all("REAL", "wanted coins perp_coins spot_price perp_price spot_mid perp_mid"),
            **_all("REAL", "spot_cost perp_cost spot_expected perp_expected spread drift fees"),
            **({"spot_coins": "REAL"} if book else {}),
        },
        "ledger": {"time": _KEY, **_ledger(markets or 1)},
        **({"positions": {**own, **dict.fromkeys(POSITIONS, _REAL)}} if book else {}),
        "events": {"id": _KEY, "time": _INTEGER, **_all(_TEXT, "kind message")},
        "flows": {
            "id": _KEY,
            **_all(_INTEGER, "time recorded_at"),
            "amount": _REAL,
            "booked": "INTEGER",
            "landed": "REAL",
        },
        "state": {
            "id": f"{_KEY} CHECK (id = 1)",
            "time": _INTEGER,
            **_all(_REAL, "equity peak" if book else f"equity {pair} peak owed"),
            **({} if book else {"doubted": _INTEGER}),
            **_all("TEXT", "trouble halted"),
            "finished": _INTEGER,
        },
        "checkpoints": {"time": _KEY, "state": _TEXT},
        "checksums": {"time": _KEY, **dict.fromkeys(CHECKED, "INTEGER")},
    }


def definition(table: str, columns: Columns) -> str:
    """The statement that creates a table."""
    parts = [f"{name} {kind}" for name, kind in columns.items()]
    if table == "series" or "market" in columns:
        parts.append(f"PRIMARY KEY ({'kind, time' if table == 'series' else 'time, market'})")
    return f"CREATE TABLE {table} ({', '.join(parts)})"


def _ledger(markets: int) -> Columns:
    """Whichever columns the engine gives, so that a new cash flow needs nothing here."""
    bars, whole = np.zeros((0, markets), BAR), np.zeros(0, BOOK_BAR)
    arrays = BookArrays._make([bars, whole, *[None] * (len(BookArrays._fields) - 2)])
    decisions = np.zeros((0, markets), DECISION)
    empty = ledger_columns(Record.empty(0, markets), decisions, arrays, Account())
    kinds = {name: "REAL" if v.dtype.kind == "f" else "INTEGER" for name, v in empty.items()}
    return kinds | dict.fromkeys(FLOW_COLUMNS, "REAL")
