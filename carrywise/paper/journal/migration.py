"""Bring a journal to the present format, in one transaction. No stored figure changes."""

import json

from carrywise.paper.journal.database import Journal
from carrywise.paper.journal.progress import Progress
from carrywise.paper.journal.schema import VERSION, Columns, definition, tables
from carrywise.paper.journal.stored import stored_market
from carrywise.strategy.account import Account
from carrywise.strategy.policies.context import Context


def is_current(journal: Journal) -> bool:
    """Whether it has this format, and a column for each of today's cash flows."""
    return journal.row("PRAGMA user_version")[0] == VERSION and not _missing(journal)


def migrate(journal: Journal) -> None:
    """Add what a journal that has passed its audit lacks."""
    with journal.transaction():
        if is_current(journal):
            return
        unchecked = "checksums" not in journal.layout
        for table, columns in _missing(journal).items():
            if table not in journal.layout:
                journal.db.execute(definition(table, columns))
                continue
            for name, kind in columns.items():
                journal.db.execute(f"ALTER TABLE {table} ADD COLUMN {name} {kind}")
                if table == "ledger":  # a flow that was not charged
                    journal.db.execute(f"UPDATE ledger SET {name} = 0")
        journal.reshaped()
        if unchecked:
            _fill_in(journal)
        journal.db.execute(f"PRAGMA user_version = {VERSION}")


def _missing(journal: Journal) -> dict[str, Columns]:
    wanted, missing = tables(len(journal.names) if journal.is_book else None), {}
    for table, columns in wanted.items():
        if lacking := {k: v for k, v in columns.items() if k not in journal.layout.get(table, ())}:
            missing[table] = lacking
    return missing


def _fill_in(journal: Journal) -> None:
    """What format 1 did not keep, worked out from what it did."""
    db, capital = journal.db, journal.settings()["capital"]
    db.execute("UPDATE ledger SET nav = equity / ?", [capital])
    for since, settings in db.execute(
        "SELECT since, settings FROM settings ORDER BY id"
    ).fetchall():
        rate = json.loads(settings)["cash_rate"]
        db.execute("UPDATE ledger SET cash_rate = ? WHERE time >= ?", [rate, since])
    market, start = stored_market(journal), journal.start
    context = Context(market, Account(), start, market.row(start))
    db.executemany(
        "UPDATE ledger SET open_interest_share = short / ? WHERE time = ?",
        zip(context.open_interest.tolist(), market.time[context.first :].tolist(), strict=True),
    )
    journal.save(Progress.of_one(dict(journal.row("SELECT * FROM state")), capital, market.name))
