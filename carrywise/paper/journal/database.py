"""The journal: one SQLite file, written by one process and read by any number."""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from carrywise.backtests.engine.step import State
from carrywise.data.market import BAR_FIELDS, Market
from carrywise.errors import CarrywiseError, InputError
from carrywise.paper.journal.audit import audit
from carrywise.paper.journal.schema import APPLICATION_ID, TABLES, VERSION
from carrywise.units import Floats

_SIDE_FILES = ("-wal", "-shm", "-journal")


class Progress(NamedTuple):
    """All that the loop carries from one bar to the next, beside the tables."""

    time: int  # the close of the last bar booked
    equity: float
    position: float
    short: float
    pressure: float
    wait: float
    impact_paid: float
    token: float
    peak: float  # the equity from which drawdown is measured
    owed: float = 0.0  # coins that were wanted, but were too few to trade
    doubted: int = 0  # bars in a row whose prices were not believed
    trouble: str | None = None  # why nothing trades for now
    halted: str | None = None  # the limit that closed the position
    finished: bool = False

    @property
    def account(self) -> State:
        return State._make(getattr(self, name) for name in State._fields)


class Journal:
    """An open journal. Get one from `reading`, `writing` or `creating`."""

    def __init__(self, path: Path, db: sqlite3.Connection) -> None:
        self.path, self.db = path, db
        db.row_factory = sqlite3.Row

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Everything inside is stored, or none of it."""
        try:
            with self.db:
                self.db.execute("BEGIN IMMEDIATE")
                yield
        except sqlite3.Error as error:
            raise CarrywiseError(
                f"Cannot write to {self.path}: {error}. What was booked is safe. Check the free "
                "space and the permissions, then run the same command again."
            ) from None

    def insert(self, table: str, row: Mapping[str, Any], *, replace: bool = False) -> None:
        """Add a row. Unless it may `replace`, a second row for the same time is an error."""
        verb, marks = "REPLACE" if replace else "INSERT", ",".join("?" * len(row))
        query = f"{verb} INTO {table} ({','.join(row)}) VALUES ({marks})"
        self.db.execute(query, _plain(row.values()))

    def add_bars(self, market: Market) -> None:
        columns = {k: v.tolist() for k in BAR_FIELDS if (v := getattr(market, k)) is not None}
        self.db.executemany(
            f"INSERT INTO bars ({','.join(columns)}) VALUES ({','.join('?' * len(columns))})",
            zip(*columns.values(), strict=True),
        )

    def add_event(self, time: int, kind: str, message: str) -> None:
        self.insert("events", {"time": time, "kind": kind, "message": message})

    def save(self, progress: Progress) -> None:
        self.insert("state", {"id": 1, **progress._asdict()}, replace=True)

    def row(self, query: str, *values: Any) -> Any:
        """The first row of a query, or None."""
        return self.db.execute(query, _plain(values)).fetchone()

    def columns(self, query: str, *values: Any) -> Floats:
        """A query's numbers, one row of the array for each column. NULL is NaN."""
        cursor = self.db.cursor()
        cursor.row_factory = None
        width = len(cursor.execute(query, _plain(values)).description)
        record: Any = np.dtype((np.float64, (width,)))
        return np.fromiter(cursor, record).T

    def table(self, name: str) -> pd.DataFrame:
        """A whole table, with its times as UTC timestamps."""
        frame = pd.read_sql_query(f"SELECT * FROM {name} ORDER BY rowid", self.db)
        for column in frame.columns.intersection(["time", "filled_at"]):
            frame[column] = pd.to_datetime(frame[column].to_numpy(np.int64), unit="ms", utc=True)
        return frame.drop(columns="id", errors="ignore")

    def progress(self) -> Progress:
        return Progress(*self.row(f"SELECT {','.join(Progress._fields)} FROM state"))

    def settings(self) -> dict[str, Any]:
        """The settings in force, which a restart must repeat."""
        return json.loads(self.row("SELECT settings FROM settings ORDER BY id DESC")[0])

    def about(self) -> dict[str, Any]:
        """What was recorded beside the settings: the market's description, and assumptions."""
        return json.loads(self.row("SELECT about FROM settings ORDER BY id DESC")[0])

    @property
    def start(self) -> int:
        """The close of the ledger's first bar."""
        return self.row("SELECT min(time) FROM ledger")[0]

    def market(self, after: int = -(2**62)) -> Market:
        """The data seen, from the first bar that closes after a time."""
        values = self.columns(f"SELECT {','.join(BAR_FIELDS)} FROM bars WHERE time > ?", after)
        bars = {k: v for k, v in zip(BAR_FIELDS, values, strict=True) if not np.isnan(v).all()}
        about = self.about()["market"]
        since = int(bars["time"][0]) - about["interval"]
        time, rate = self.columns("SELECT time, rate FROM settlements WHERE time > ?", since)
        typed = {"time": bars["time"].astype(np.int64), "stale": bars["stale"] > 0}
        return Market(
            **about, **bars | typed, settlement_time=time.astype(np.int64), settlement_rate=rate
        )


@contextmanager
def reading(path: str | Path) -> Iterator[Journal]:
    """A journal as it stands at one moment, even while a loop writes to it."""
    path = Path(path)
    if not exists(path):
        raise InputError(
            f"There is no journal at {path}. Check --journal, or begin one with `paper run`."
        )
    try:
        with closing(_connect(path, "immutable=1")) as db:
            # Asked before anything is recovered, which would change another program's file.
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise _unusable(path, "is not a carrywise journal")
    except sqlite3.Error as error:
        # In the middle of a checkpoint, the main file does not make sense without its log.
        if not _beside(path, "-wal").exists():
            raise _unusable(path, f"is damaged, or is not a journal ({error})") from None
    logged = _beside(path, "-wal").exists()
    with closing(_snapshot(path, logged)) as db:
        journal = Journal(path, db)
        try:
            _check(journal, logged)
        except InputError:  # which is a ValueError too
            raise
        except (sqlite3.Error, ValueError, TypeError, LookupError) as error:
            raise _unusable(path, f"is damaged ({error})") from None
        try:
            yield journal
        except sqlite3.Error as error:  # text is only decoded once it is read
            raise _unusable(path, f"is damaged ({str(error).partition(' with text')[0]})") from None


@contextmanager
def locked(path: str | Path) -> Iterator[Path]:
    """The sole right to write a journal. The system frees it when the process ends."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"--journal names a file, but {path} is a folder. Name one inside it.")
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(_beside(path, ".lock"), timeout=0))
        except Timeout:
            raise InputError(
                f"Another process is running on {path}. Stop it first, or choose another "
                "--journal. `paper status` works meanwhile."
            ) from None
        yield path


@contextmanager
def writing(path: Path, *, durable: bool) -> Iterator[Journal]:
    """A journal that has passed `reading`, to add to. Hold its lock.

    Any commit survives the process. A `durable` one also survives a power cut, at the price of
    a wait for the disk; without that, the last few bars may have to be booked again.
    """
    with closing(_connect(path, "mode=rw")) as db:
        db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        yield Journal(path, db)


@contextmanager
def creating(path: Path) -> Iterator[Journal]:
    """A new journal, which appears at `path` only once it is whole. Hold its lock."""
    draft = _beside(path, ".new")
    # A log left by a deleted journal would be played into the new one.
    for file in (draft, *(_beside(base, end) for base in (path, draft) for end in _SIDE_FILES)):
        file.unlink(missing_ok=True)
    try:
        with closing(_connect(draft, "mode=rwc")) as db:
            journal = Journal(path, db)
            with journal.transaction():
                db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {VERSION}")
                for table in TABLES.split(";"):
                    db.execute(table)
            yield journal
            db.execute("PRAGMA journal_mode = WAL")
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def exists(path: Path) -> bool:
    """Whether there is anything to lose at `path`. An empty file, as from mktemp, is nothing."""
    return path.is_file() and path.stat().st_size > 0


def _plain(values: Iterable[Any]) -> list[Any]:
    """sqlite3 takes NumPy's integers and booleans for bytes, so False would read back as true."""
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _beside(path: Path, ending: str) -> Path:
    return Path(f"{path.resolve()}{ending}")


def _connect(path: Path, how: str) -> sqlite3.Connection:
    uri = f"{path.resolve().as_uri()}?{how}"
    try:
        return sqlite3.connect(uri, uri=True, isolation_level=None, timeout=30)
    except sqlite3.Error as error:
        raise InputError(f"Cannot open {path}: {error}. Check its permissions.") from None


def _snapshot(path: Path, logged: bool) -> sqlite3.Connection:
    """A read transaction that changes no byte of the journal."""
    # A writable connection would fold a log into the file on closing, and a read-only one
    # would leave an empty log behind. In a folder that cannot be written, neither opens.
    for how in ("mode=ro",) if logged else ("mode=rw", "immutable=1"):
        db = _connect(path, how)
        try:
            db.execute("PRAGMA query_only = 1")
            db.execute("BEGIN")
            db.execute("PRAGMA schema_version")
        except sqlite3.Error as error:
            db.close()
            failure = error
        else:
            return db
    raise _unusable(path, f"is damaged, or cannot be read ({failure})")


def _check(journal: Journal, logged: bool) -> None:
    """Raise unless the format is known, and the pages and what they hold are sound."""
    if (version := journal.row("PRAGMA user_version")[0]) > VERSION:
        raise InputError(
            f"{journal.path} has format version {version}, and this carrywise reads up to "
            f"{VERSION}. It was left untouched. Upgrade carrywise."
        )
    if version < 1 or journal.row("PRAGMA quick_check(1)")[0] != "ok":
        raise ValueError("SQLite finds its pages broken")
    # SQLite reads what is missing from a last page as zeros. With a log, the page may be in that.
    if not logged and journal.path.stat().st_size % journal.row("PRAGMA page_size")[0]:
        raise ValueError("it is cut short")
    audit(journal.db)


def _unusable(path: Path, problem: str) -> InputError:
    return InputError(
        f"{path} {problem}. It was left untouched. Restore a copy, or choose another --journal."
    )
