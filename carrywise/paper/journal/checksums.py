"""For each table and time, the sum of the CRC-32 of its rows.

A row is its numbers as little-endian doubles, with NaN for NULL, and then its text. Summing by
time says where damage begins, and lets a late row join a time that already has some.
"""

import sqlite3
from collections.abc import Iterable
from functools import cache
from typing import Any
from zlib import crc32

import numpy as np

from carrywise.paper.journal.schema import CHECKED
from carrywise.units import Floats, show_time

_EARLIEST, _LATEST = -(2**45), 2**47  # times that can be shown


class Damage(ValueError):
    """Rows that are not as they were written: by table, the earliest time."""

    def __init__(self, found: dict[str, int]) -> None:
        self.found = found
        super().__init__(
            "; ".join(
                f"its {table} table has changed at {show_time(min(max(time, _EARLIEST), _LATEST))}"
                for table, time in sorted(found.items(), key=lambda each: each[1])
            )
        )


class Checksums:
    """Keeps and tests the checksums of a database, with the columns that it has now."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._selected: dict[str, tuple[list[str], str]] = {}
        for table, when in CHECKED.items():
            kinds = {row[1]: row[2] for row in db.execute(f"PRAGMA table_info({table})")}
            if kinds:
                numbers = [n for n, kind in kinds.items() if kind != "TEXT" and n != when]
                texts = [f'ifnull("{n}", char(30))' for n, kind in kinds.items() if kind == "TEXT"]
                joined = " || char(31) || ".join(texts)
                self._selected[table] = [f'"{name}"' for name in (when, *numbers)], joined

    def update(self, written: Iterable[tuple[str, int | None]]) -> None:
        """Sum these tables again, each at a time or, with None, throughout."""
        by_time: dict[int, dict[str, int | None]] = {}
        for table, time in written:
            if time is not None:
                rows = self._rows(table, f"WHERE {CHECKED[table]} = ?", time)[1]
                by_time.setdefault(time, {})[table] = sum(rows) if rows else None
            elif table in self._selected:
                self._db.execute(f"UPDATE checksums SET {table} = NULL WHERE {table} NOT NULL")
                self._store([table], np.array(self._sums(table), np.int64).T.tolist())
        for time, sums in by_time.items():
            self._store(list(sums), [[time, *sums.values()]])

    def damage(self) -> dict[str, int]:
        """The tables whose rows disagree with their checksums, and when each first does."""
        found = {}
        for table in self._selected:
            kept = numbers(self._db, f"SELECT time, {table} FROM checksums WHERE {table} NOT NULL")
            try:
                sums = self._sums(table)
            except ValueError:  # text in place of a number, which sorts after every number
                sound = (f"ifnull({name}, 0) < ''" for name in self._selected[table][0])
                sums, found[table] = self._sums(table, f"WHERE {' AND '.join(sound)}"), _LATEST
            if not np.array_equal(sums, kept.T):
                differing = set(zip(*sums, strict=True)) ^ set(map(tuple, kept))
                found[table] = int(np.nanmin([*(time for time, _ in differing), _LATEST]))
        return found

    def _store(self, tables: list[str], rows: list[list[Any]]) -> None:
        changes = ", ".join(f"{table} = excluded.{table}" for table in tables)
        self._db.executemany(
            f"INSERT INTO checksums (time, {', '.join(tables)}) VALUES (?{', ?' * len(tables)}) "
            f"ON CONFLICT (time) DO UPDATE SET {changes}",
            rows,
        )

    def _sums(self, table: str, where: str = "") -> tuple[Floats, Floats]:
        times, rows = self._rows(table, where)
        distinct, index = np.unique(times, return_inverse=True)
        return distinct, np.bincount(index, rows, len(distinct))

    def _rows(self, table: str, where: str, *values: int) -> tuple[Floats, list[int]]:
        """Each row's time and its CRC-32."""
        names, text = self._selected[table]
        source = f"FROM {table} {where} ORDER BY rowid"
        figures = numbers(self._db, f"SELECT {', '.join(names)} {source}", *values)
        figures[np.isnan(figures)] = np.nan  # whose bits are the same on every machine
        crcs = map(crc32, (figures + 0.0).astype("<f8", copy=False))
        if text:
            texts = self._db.execute(f"SELECT CAST({text} AS BLOB) {source}", values)
            crcs = map(crc32, (row[0] for row in texts), crcs)
        return figures[:, 0], list(crcs)


def numbers(db: sqlite3.Connection, query: str, *values: Any) -> Floats:
    """A query's rows, as an array. NULL is NaN."""
    cursor = db.cursor()
    cursor.row_factory = None
    width = len(cursor.execute(query, values).description)
    return np.fromiter(cursor, _record(width))


@cache
def _record(width: int) -> Any:
    return np.dtype((np.float64, (width,)))
