"""Find damage that leaves SQLite's pages sound, by checking each table against the others.

It runs at every start, so the rows stay inside SQLite.
"""

import json
import sqlite3
from contextlib import closing

from carrywise.backtests.engine.ledger import SOURCES
from carrywise.paper.journal.schema import TABLES

_SETTINGS = {"market", "strategy", "strategy_code", "capital", "position"}
_ABOUT = {"market", "assumptions", "warnings", "series", "strategy_source"}
_MARKET = {"name", "interval", "coin", "venue", "taker_fees", "synthetic"}
_FLOWS = " + ".join(f"this.pnl_{source}" for source in SOURCES)
# What is wrong unless the query is true. `last` is the newest row of the ledger.
_AGREEMENTS = {
    "its ledger does not add up to its equity": f"""
        SELECT count(*) = (SELECT count(*) - 1 FROM ledger)
            AND (SELECT abs(equity - :capital) <= :money FROM ledger WHERE time = :start)
            AND (SELECT abs(state.equity - last.equity) <= :money FROM state, last)
        FROM ledger AS this JOIN ledger AS past ON past.time = this.time - :interval
        WHERE abs(past.equity + {_FLOWS} - this.equity) <= :money""",
    "its state is not its ledger's last row": """
        SELECT state.position = last.position AND state.short = last.short
            AND state.token = last.token AND peak >= state.equity
        FROM state, last""",
    "its fills do not add up to its position": """
        SELECT abs(:position + total(coins) - (SELECT position FROM last))
            <= 1e-8 * (:position + total(abs(coins)))
            AND abs(total(fees) + (SELECT total(pnl_fees) FROM ledger)) <= :money
        FROM fills""",
    # A live run would pay a lost settlement again, as a late one. A bar that liquidates nets its
    # settlements before it keeps only the losses, so it need not agree.
    "its settlements do not add up to its funding": """
        SELECT abs(total(payment) - (SELECT total(pnl_funding) FROM ledger WHERE NOT liquidated))
            <= :money
        FROM settlements JOIN ledger ON ledger.time = booked WHERE NOT liquidated""",
    "its bars are not those of its ledger": """
        SELECT NOT EXISTS (
            SELECT 1 FROM ledger JOIN bars USING (time)
            WHERE ledger.spot IS NOT bars.spot OR ledger.perp IS NOT bars.perp
        )""",
}


def audit(db: sqlite3.Connection) -> None:
    """Raise unless no row is lost, every figure is a number, and coins and money add up."""
    _require_numbers(db)
    newest = db.execute("SELECT settings, about FROM settings ORDER BY id DESC").fetchone()
    settings, about = map(json.loads, newest)
    if _SETTINGS - set(settings) or _ABOUT - set(about) or set(about["market"]) != _MARKET:
        raise ValueError("its settings are not whole")
    interval = about["market"]["interval"]
    (now,) = db.execute("SELECT time FROM state").fetchone()
    start, scale = db.execute("SELECT min(time), max(abs(equity)) FROM ledger").fetchone()
    for table in ("ledger", "decisions", "bars"):
        query = f"SELECT min(time), max(time), count(*) FROM {table}"
        first, last, rows = db.execute(query).fetchone()
        if last != now or first > start or (rows - 1) * interval != last - first:
            raise ValueError(f"rows are missing from its {table}")
    values = settings | {"start": start, "now": now, "interval": interval, "money": 1e-8 * scale}
    for problem, query in _AGREEMENTS.items():
        query = f"WITH last AS (SELECT * FROM ledger WHERE time = :now) {query}"
        if not db.execute(query, values).fetchone()[0]:
            raise ValueError(problem)


def _require_numbers(db: sqlite3.Connection) -> None:
    """Every column is there, and only those of text hold any."""
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript(TABLES)
        for (table,) in model.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
            kinds = {
                name: kind for _, name, kind, *_ in model.execute(f"PRAGMA table_info({table})")
            }
            db.execute(f"SELECT {','.join(kinds)} FROM {table} LIMIT 0")
            # Text sorts after every number.
            tops = ",".join(f"max({name}) >= ''" for name, kind in kinds.items() if kind != "TEXT")
            if any(db.execute(f"SELECT {tops} FROM {table}").fetchone()):
                raise ValueError(f"its {table} table has text in place of a number")
