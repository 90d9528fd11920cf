"""Find damage that leaves SQLite's pages sound: by checksums, and each table against the others.

Format 1 has no checksums, so for it the second is all that there is.
"""

import json

from carrywise.backtests.engine.cash_flows import SOURCES
from carrywise.paper.journal.checksums import Damage
from carrywise.paper.journal.database import Journal
from carrywise.paper.journal.schema import tables

_SETTINGS = {"market", "strategy", "strategy_code", "capital", "position"}
_ABOUT = {"market", "assumptions", "warnings", "series", "strategy_source"}
_MARKET = {"name", "interval", "coin", "venue", "taker_fees", "synthetic"}
_SINCE_FORMAT_2 = {"flows", "checkpoints", "checksums"}
# What is wrong unless the query is true. `last` is the newest row of the ledger.
_ADDS_UP = {
    "its ledger does not add up to its equity": """
        SELECT count(*) = (SELECT count(*) - 1 FROM ledger)
            AND (SELECT abs(equity - :capital) <= :money FROM ledger WHERE time = :start)
            AND (SELECT abs(state.equity - last.equity) <= :money FROM state, last)
        FROM ledger AS this JOIN ledger AS past ON past.time = this.time - :interval
        WHERE abs(past.equity + {flows} - this.equity) <= :money""",
}
_UNCHECKED = {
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


def audit(journal: Journal, version: int) -> None:
    """Raise unless every row is as it was written, as far as the format can tell."""
    checked = version > 1 or "checksums" in journal.layout
    for table in tables(1 if "bars" in journal.layout and journal.is_book else None):
        if table not in journal.layout and (checked or table not in _SINCE_FORMAT_2):
            raise ValueError(f"its {table} table is gone")
    if checked:
        if found := find_damage(journal):
            raise Damage(found)
    else:
        _require_numbers(journal)
    _require_agreement(journal, _ADDS_UP if checked else _ADDS_UP | _UNCHECKED)


def find_damage(journal: Journal) -> dict[str, int]:
    """By table, the first time at which its rows are not as they were written."""
    found = journal.checksums.damage()
    if "checkpoints" not in found:
        progress, row = journal.progress(), journal.row("SELECT * FROM state")
        if row is None or any(progress.summary().get(k) != v for k, v in dict(row).items()):
            found["state"] = progress.time
    return found


def _require_agreement(journal: Journal, agreements: dict[str, str]) -> None:
    settings, about = map(
        json.loads, journal.row("SELECT settings, about FROM settings ORDER BY id DESC")
    )
    if _SETTINGS - set(settings) or _ABOUT - set(about) or _MARKET - set(about["market"]):
        raise ValueError("its settings are not whole")
    interval = about["market"]["interval"]
    (now,) = journal.row("SELECT time FROM state")
    start, scale = journal.row("SELECT min(time), max(abs(equity)) FROM ledger")
    for table in ("ledger",) if journal.is_book else ("ledger", "decisions", "bars"):
        first, last, rows = journal.row(f"SELECT min(time), max(time), count(*) FROM {table}")
        if last != now or first > start or (rows - 1) * interval != last - first:
            raise ValueError(f"rows are missing from its {table}")
    values = settings | {"start": start, "now": now, "interval": interval, "money": 1e-8 * scale}
    names = ("flow", *(f"pnl_{source}" for source in SOURCES))
    flows = " + ".join(f"this.{name}" for name in names if name in journal.layout["ledger"])
    for problem, query in agreements.items():
        query = f"WITH last AS (SELECT * FROM ledger WHERE time = :now) {query.format(flows=flows)}"
        if not journal.db.execute(query, values).fetchone()[0]:
            raise ValueError(problem)


def _require_numbers(journal: Journal) -> None:
    """Only the columns for text hold any."""
    for table, kinds in tables(None).items():
        names = [n for n in journal.layout.get(table, ()) if "TEXT" not in kinds.get(n, "TEXT")]
        tops = ",".join(f"max({name}) >= ''" for name in names)  # text sorts after every number
        if names and any(journal.row(f"SELECT {tops} FROM {table}")):
            raise ValueError(f"its {table} table has text in place of a number")
