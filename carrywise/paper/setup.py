"""A run's settings: stored with it, compared on each restart, and rebuilt for its report."""

import hashlib
import inspect
import json
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from carrywise.data.market import Market
from carrywise.data.series import Series
from carrywise.errors import InputError
from carrywise.paper.journal.database import Journal
from carrywise.paper.limits import Limits
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Strategy
from carrywise.strategy.policies.registry import BUILT_IN, as_strategies
from carrywise.units import iso, show_duration, show_time

# These define the ledger's first row, or its grid, so no later run can adopt others.
FIXED = ("market", "interval", "start", "capital", "position")
REPLAY = "a replay"  # known by its data, not by the spelling of a path
_SERIES = "a series"


@dataclass(frozen=True)
class Setup:
    """What the user asked for. The account has the market's defaults filled in."""

    market: str
    interval: int
    strategy: Strategy
    account: Account
    start: int | None = None
    end: int | None = None
    position: float = 0.0
    limits: Limits | None = None
    server: str | None = None  # the host of --base-url
    code: str | None = field(init=False)  # a plug-in's digest, taken as it is loaded

    def __post_init__(self) -> None:
        vars(self)["code"] = _digest(_source(self.strategy))
        if not 0 <= self.position < np.inf:
            raise InputError("--position is the coins held and short. Give zero or more.")

    def settings(self) -> dict[str, Any]:
        """Every setting by its name, as it reads back from JSON."""
        own = self.strategy.model_dump(mode="json", fallback=repr)
        settings = {
            "market": self.market,
            "server": self.server,
            "interval": show_duration(self.interval),
            "start": None if self.start is None else iso(self.start),
            "end": None if self.end is None else iso(self.end),
            "position": float(self.position),
            "strategy": self.strategy.name,
            "strategy_code": self.code,
            **{f"strategy.{key}": value for key, value in own.items()},
            **self.account.to_dict(),
            **dict.fromkeys(self.series(), _SERIES),
            **dict(self.limits or {}),
        }
        return json.loads(json.dumps(settings))

    def closes(self, time: int) -> bool:
        """Whether the bar that closes at a time is the last before `end`, or a later one."""
        return self.end is not None and time + self.interval > self.end

    def series(self) -> dict[str, Series]:
        return {kind: value for kind, value in self.account if isinstance(value, Series)}

    def store(self, journal: Journal, since: int, market: Market, notes: dict[str, Any]) -> None:
        """Record these settings as in force from a time, with the assumptions and warnings."""
        described = ("name", "interval", "coin", "venue", "taker_fees", "synthetic")
        source = _source(self.strategy)
        about = {
            **notes,
            "carrywise": version("carrywise"),
            "market": {key: getattr(market, key) for key in described},
            "series": {kind: series.name for kind, series in self.series().items()},
            "strategy_source": source and f"{source}:{type(self.strategy).__name__}",
        }
        row = {"since": since, "settings": json.dumps(self.settings()), "about": json.dumps(about)}
        journal.insert("settings", row)

    def store_series(self, journal: Journal) -> None:
        journal.db.execute("DELETE FROM series")
        for kind, series in self.series().items():
            rows = zip(series.time.tolist(), series.value.tolist(), strict=True)
            journal.db.executemany(f"REPLACE INTO series VALUES ('{kind}', ?, ?)", rows)

    def changes(self, journal: Journal, adopt: bool) -> list[str]:
        """How these settings differ from the journal's. Raises unless they may be adopted."""
        old, new = journal.settings(), self.settings()
        # A setting that only one side knows came with another strategy, or another release.
        # A strategy's is a change where the user has moved it from its default.
        for key in self.strategy.model_dump(exclude_defaults=True):
            old.setdefault(f"strategy.{key}", None)
        changed = {
            key: f"{key}: {_show(old[key])} in the journal, {_show(value)} now"
            for key, value in new.items()
            if old.get(key, value) != value
        }
        booked = journal.progress().time
        for kind, series in self.series().items():
            if kind not in changed:
                was = _stored_series(journal, kind)
                # A live file grows, and its newest values come late.
                until = booked if self.market == REPLAY else min(booked, was.time[-1])
                times = np.union1d(was.time, series.time)
                times = times[times <= until]
                differs = ~np.isclose(was.at(times), series.at(times), 1e-12, 0, equal_nan=True)
                if differs.any():
                    when = show_time(times[differs.argmax()])
                    changed[kind] = f"{kind}: {series.name} has another value for {when}"
        fixed = [key for key in changed if key in FIXED]
        if changed and (fixed or not adopt):
            remedy = (
                f"A journal's {' and '.join(fixed)} cannot change. Repeat its settings"
                if fixed
                else "Repeat its settings, add --adopt to carry on with the new ones"
            )
            lines = "".join(f"  {line}\n" for line in changed.values())
            raise InputError(
                f"{journal.path} was run with other settings:\n{lines}{remedy}, or choose another "
                "--journal."
            )
        return list(changed.values())


def stored_account(journal: Journal) -> Account:
    """The account that a journal was last run with."""
    settings = {k: v for k, v in journal.settings().items() if k in Account.model_fields}
    return Account(**settings | {k: _stored_series(journal, k) for k in journal.about()["series"]})


def stored_strategy(journal: Journal) -> Strategy:
    """The strategy that a journal was last run with. A plug-in must still be as it was."""
    settings, name = journal.settings(), journal.about()["strategy_source"]
    if name and _digest(Path(file := name.rpartition(":")[0])) != settings["strategy_code"]:
        raise InputError(f"{file} has changed or is gone.")
    own = {k.partition(".")[2]: v for k, v in settings.items() if k.startswith("strategy.")}
    return as_strategies(name or settings["strategy"], own)[0]


def _stored_series(journal: Journal, kind: str) -> Series:
    time, value = journal.columns("SELECT time, value FROM series WHERE kind = ? ORDER BY 1", kind)
    return Series(journal.about()["series"][kind], time.astype(np.int64), value)


def _source(strategy: Strategy) -> Path | None:
    """The file of a strategy that is not built in."""
    kind = type(strategy)
    if f"{kind.__module__}:{kind.__name__}" in BUILT_IN.values():
        return None
    try:
        return Path(inspect.getfile(kind)).resolve()
    except (OSError, TypeError):  # written in a notebook
        return None


def _digest(file: Path | None) -> str | None:
    if file is None or not file.is_file():
        return None
    return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()[:16]


def _show(value: Any) -> str:
    return "not set" if value is None else str(value)
