"""The store: a folder in the plain format, whose Parquet files record where they came from.

Each file holds its rows together with the spans that they answer for, and is replaced in one
step. So a crash leaves either the old file or the new one, and no index to fall out of step.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from carrywise.data.align import Candles, Funding, snap
from carrywise.errors import CarrywiseError, InputError
from carrywise.units import HOUR, Floats, Ints

Span: TypeAlias = tuple[int, int]  # half open: candles by their open, settlements by their hour

FORMAT_VERSION = 1
SERIES = ("funding", "spot", "perp", "mark")
CANDLE_COLUMNS = ("timestamp", "open", "high", "low", "close", "volume", "taker_buy_volume")
FUNDING_COLUMNS = ("timestamp", "funding_rate")
_KEY = b"carrywise"


def home() -> Path:
    """The store's folder: CARRYWISE_HOME, or the platform's usual place for data."""
    from platformdirs import user_data_path

    chosen = os.environ.get("CARRYWISE_HOME")
    return Path(chosen).expanduser() if chosen else user_data_path("carrywise", appauthor=False)


def read_metadata(path: Path) -> dict[str, Any] | None:
    """What `fetch` recorded in a Parquet file, or None for any other file."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        return _metadata(parquet.read_schema(path), path)
    except (OSError, pa.ArrowException):
        return None


def _metadata(schema: Any, path: Path) -> dict[str, Any] | None:
    try:
        metadata = json.loads(schema.metadata[_KEY])
        newer = metadata["format_version"] > FORMAT_VERSION
    except (TypeError, LookupError, ValueError):
        return None
    if newer:
        raise InputError(
            f"{path} is in store format {metadata['format_version']}, and this carrywise reads "
            f"up to {FORMAT_VERSION}. Upgrade carrywise. The file has been left as it is."
        )
    return metadata


def as_candles(rows: Floats) -> Candles:
    """Rows in the order of CANDLE_COLUMNS, as a leg."""
    time, _, high, _, close, volume, bought = np.ascontiguousarray(rows.T)
    known = [None if np.isnan(column).all() else column for column in (volume, bought)]
    return Candles(time.astype(np.int64), close, high, *known)


def as_funding(rows: Floats) -> Funding:
    """Rows in the order of FUNDING_COLUMNS, as settlements."""
    return Funding(rows[:, 0].astype(np.int64), rows[:, 1].copy())


class StoredSeries:
    """One file of the store. Change it only while its folder is `locked`."""

    def __init__(self, folder: Path, name: str, interval: int) -> None:
        self.name, self.path = name, folder / f"{name}.parquet"
        funding = name == "funding"
        self.columns = FUNDING_COLUMNS if funding else CANDLE_COLUMNS
        self.step = HOUR if funding else interval
        self.rows: Floats = np.empty((0, len(self.columns)))
        self.covered: list[Span] = []  # asked for and answered, if only with nothing
        self.metadata: dict[str, Any] = {}
        self._unsaved: list[Floats] = []
        if os.path.lexists(self.path):
            self._read()

    @property
    def slots(self) -> Ints:
        """Each bar's open, or each settlement's hour."""
        stamps = self.rows[:, 0].astype(np.int64)
        return snap(stamps) if self.name == "funding" else stamps

    def within(self, start: int, stop: int) -> Floats:
        """The rows in a span."""
        return self.rows[slice(*np.searchsorted(self.slots, [start, stop]))]

    def missing(self, start: int, stop: int) -> list[Span]:
        """The parts of a span that the venue has yet to answer for."""
        edges = [start, *(edge for span in self.covered for edge in span), stop]
        gaps = [(max(a, start), min(b, stop)) for a, b in zip(edges[::2], edges[1::2], strict=True)]
        return [(a, b) for a, b in gaps if a < b]

    @contextmanager
    def adding(self, origin: Mapping[str, Any]) -> Iterator[Callable[[int, int, Floats], None]]:
        """Give a function that takes a span and its rows. They are kept, however the block ends."""

        def add(start: int, stop: int, rows: Floats) -> None:
            self._unsaved.append(rows)  # first, in case of Ctrl-C between these two lines
            self.covered = _merge([*self.covered, (start, stop)])
            # Rewriting only after growth of a twentieth keeps a long fetch linear in time.
            if len(rows) and 20 * sum(map(len, self._unsaved)) >= len(self.rows):
                self._save(origin)

        try:
            yield add
        finally:
            self._save(origin)

    def _read(self) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        remedy = "Move it away to have it fetched afresh, or name another folder with --out."
        try:
            with self.path.open("rb") as file:
                table = parquet.ParquetFile(file, page_checksum_verification=True).read()
            metadata = _metadata(table.schema, self.path)
            if metadata is None:
                raise InputError(f"{self.path} was not written by carrywise fetch. {remedy}")
            if len(table) != metadata["rows"]:
                raise InputError(f"{self.path} has been edited since it was fetched. {remedy}")
            self.rows = np.full((len(table), len(self.columns)), np.nan)
            for index, column in enumerate(self.columns):
                if column in table.column_names:
                    self.rows[:, index] = table[column].to_numpy()
            self.covered = _merge([(int(start), int(stop)) for start, stop in metadata["covered"]])
        except InputError:
            raise
        except (OSError, pa.ArrowException, LookupError, TypeError, ValueError):
            raise InputError(f"{self.path} is damaged or cannot be read. {remedy}") from None
        self.metadata = metadata

    def _save(self, origin: Mapping[str, Any]) -> None:
        import pyarrow as pa

        if not self._unsaved:
            return
        rows = np.concatenate([self.rows, *self._unsaved])
        self.rows, self._unsaved = rows[np.unique(rows[:, 0], return_index=True)[1]], []
        if not len(self.rows):
            return
        # What follows the newest row may yet be published, so it is always asked for again.
        end = int(self.slots[-1]) + self.step
        covered = [[start, min(stop, end)] for start, stop in self.covered if start < end]
        if covered == self.metadata.get("covered"):
            return
        metadata = {
            "format_version": FORMAT_VERSION,
            **origin,
            "rows": len(self.rows),
            "covered": covered,
        }
        columns = {
            name: column.astype(np.int64) if name == "timestamp" else column
            for name, column in zip(self.columns, self.rows.T, strict=True)
            if not np.isnan(column).all()
        }
        _replace(self.path, pa.table(columns, metadata={_KEY: json.dumps(metadata)}))
        self.metadata = metadata


def _merge(spans: list[Span]) -> list[Span]:
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        else:
            merged.append((start, stop))
    return merged


def _replace(path: Path, table: Any) -> None:
    from pyarrow import parquet

    draft = path.with_name(f".{path.stem}.part")
    try:
        with draft.open("wb") as file:
            parquet.write_table(table, file, use_dictionary=False, write_page_checksum=True)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise CarrywiseError(
            f"Cannot write {path}: {error.strerror or error}. What was stored before is intact. "
            "Make room, and the same command will carry on from there."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def locked(folder: Path, on_wait: Callable[[str], None]) -> Iterator[None]:
    """Be a folder's only writer. The system frees the lock if the process dies."""
    from filelock import FileLock, Timeout

    lock = FileLock(folder / ".carrywise.lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            on_wait(f"Waiting for another fetch into {folder}")
            lock.acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to the folder {folder}: {error.strerror}. "
            "Choose another with --out, or move the store with CARRYWISE_HOME."
        ) from None
    try:
        yield
    finally:
        lock.release()
