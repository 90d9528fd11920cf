"""An open journal: rows in and out, with their checksums kept in the same transaction."""

import json
import sqlite3
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from carrywise.backtests.engine.columns import FLOW_COLUMNS
from carrywise.errors import CarrywiseError
from carrywise.paper.journal.checksums import Checksums
from carrywise.paper.journal.progress import Progress
from carrywise.paper.journal.schema import CHECKED
from carrywise.units import Floats

_TIMES = ["time", "filled_at", "recorded_at"]


class Journal:
    """Get one from `opening.reading`, `writing` or `creating`.

    Rows name their `market`, and a single market's tables, which have no such column, leave it out.
    """

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.path, self.db = path, db
        db.row_factory = sqlite3.Row
        self._written: dict[tuple[str, int | None], None] = {}
        self._statements: dict[Hashable, tuple[list[str], str]] = {}

    @cached_property
    def layout(self) -> dict[str, list[str]]:
        """Each table's columns."""
        query = "SELECT name FROM pragma_table_info(?)"
        found = self.db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        return {table: [row[0] for row in self.db.execute(query, [table])] for (table,) in found}

    @cached_property
    def checksums(self) -> Checksums:
        return Checksums(self.db)

    @property
    def is_book(self) -> bool:
        return "market" in self.layout["bars"]

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Everything inside is stored, or none of it."""
        try:
            with self.db:
                self.db.execute("BEGIN IMMEDIATE")
                self._written = {}
                yield
                self.checksums.update(self._written)
        except sqlite3.Error as error:
            raise CarrywiseError(
                f"Cannot write to {self.path}: {error}. What was booked is safe. Check the free "
                "space and the permissions, then run the same command again."
            ) from None

    def insert(self, table: str, row: Mapping[str, Any], *, replace: bool = False) -> None:
        """Add a row. Unless it may `replace`, a second row for the same time is an error."""
        names, query = self._statement(table, tuple(row), replace)
        self.db.execute(query, values := _plain(map(row.__getitem__, names)))
        if table in CHECKED:
            self.wrote(table, [values[names.index(CHECKED[table])]])

    def add(self, table: str, columns: Mapping[str, Any], *, replace: bool = False) -> None:
        """Add rows, given by column: as arrays, or as lists of plain values."""
        names, query = self._statement(table, tuple(columns), replace)
        values = [v if isinstance(v := columns[name], list) else v.tolist() for name in names]
        self.db.executemany(query, zip(*values, strict=True))
        if table in CHECKED:
            self.wrote(table, values[names.index(CHECKED[table])])

    def _statement(self, table: str, keys: tuple[str, ...], replace: bool) -> tuple[list[str], str]:
        """The keys for which a table has columns, and how to add a row of them."""
        if (key := (table, keys, replace)) not in self._statements:
            names = [name for name in self.layout[table] if name in keys]
            verb, marks = "REPLACE" if replace else "INSERT", ",".join("?" * len(names))
            self._statements[key] = (
                names,
                f"{verb} INTO {table} ({','.join(names)}) VALUES ({marks})",
            )
        return self._statements[key]

    def wrote(self, table: str, times: Sequence[int] | None = None) -> None:
        """Note that a table has changed at some times, or throughout."""
        if times is None or (table == "series" and times):  # which has no index by time
            self._written[table, None] = None
        elif (table, None) not in self._written:
            self._written |= {(table, time): None for time in times}

    def reshaped(self) -> None:
        """Note that tables or columns have been added, or rows changed at any time."""
        for name in ("layout", "checksums"):
            vars(self).pop(name, None)
        self._written, self._statements = {(table, None): None for table in CHECKED}, {}

    def add_event(self, time: int, kind: str, message: str) -> None:
        self.insert("events", {"time": time, "kind": kind, "message": message})

    def save(self, progress: Progress) -> None:
        self.insert("state", progress.summary(), replace=True)
        row = {"time": progress.time, "state": progress.to_json()}
        self.insert("checkpoints", row, replace=True)

    def row(self, query: str, *values: Any) -> Any:
        """The first row of a query, or None."""
        return self.db.execute(query, _plain(values)).fetchone()

    def columns(self, query: str, *values: Any) -> Floats:
        """A query's numbers, one row of the array for each column. NULL is NaN."""
        cursor = self.db.cursor()
        cursor.row_factory = None
        width = len(cursor.execute(query, _plain(values)).description)
        return np.fromiter(chain.from_iterable(cursor), np.float64).reshape(-1, width).T

    @property
    def of_market(self) -> str:
        """A condition that a row is the market's whose name is the query's next value."""
        return "market = ?" if self.is_book else "? NOT NULL"

    def in_order(self, table: str) -> str:
        """A clause that sorts by time, and then as the markets are listed.

        The order on disk will not do: a row that is put back from a copy is sound, and comes last.
        """
        if "market" not in self.layout[table]:
            return "ORDER BY rowid"
        return f"ORDER BY time, {self._place}"

    @cached_property
    def _place(self) -> str:
        names = (name.replace("'", "''") for name in self.names)
        places = (f"WHEN '{name}' THEN {place}" for place, name in enumerate(names))
        return f"CASE market {' '.join(places)} END"

    @property
    def positions(self) -> str:
        """The table of each market's position, by bar."""
        return "positions" if self.is_book else "ledger"

    def table(self, name: str) -> pd.DataFrame:
        """A whole table, with its times as UTC timestamps. The ledger is as a backtest's."""
        frame = pd.read_sql_query(f"SELECT * FROM {name} {self.in_order(name)}", self.db)
        for column in frame.columns.intersection(_TIMES):
            frame[column] = pd.to_datetime(frame[column].to_numpy(np.int64), unit="ms", utc=True)
        fixed = name == "ledger" and not (self.settings().get("flows") or frame["flow"].any())
        return frame.drop(columns=["id", *FLOW_COLUMNS * fixed], errors="ignore")

    def progress(self) -> Progress:
        return Progress.from_json(self.row("SELECT state FROM checkpoints ORDER BY time DESC")[0])

    def settings(self) -> dict[str, Any]:
        """The settings in force, which a restart must repeat."""
        return json.loads(self.row("SELECT settings FROM settings ORDER BY id DESC")[0])

    def about(self) -> dict[str, Any]:
        """What was recorded beside the settings: the market's description, and assumptions."""
        return json.loads(self.row("SELECT about FROM settings ORDER BY id DESC")[0])

    @property
    def names(self) -> list[str]:
        """The markets' names, in order."""
        about = self.about()
        members = about["book"]["members"] if self.is_book else [about["market"]]
        return [member["name"] for member in members]

    @property
    def start(self) -> int:
        """The close of the ledger's first bar."""
        return self.row("SELECT min(time) FROM ledger")[0]


def _plain(values: Iterable[Any]) -> list[Any]:
    """sqlite3 takes NumPy's integers and booleans for bytes, so False would read back as true."""
    return [value.item() if isinstance(value, np.generic) else value for value in values]
