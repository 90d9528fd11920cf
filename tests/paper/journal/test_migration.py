"""Journals of format 1, as the first release wrote them."""

import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from carrywise.data.series import Series
from carrywise.errors import CarrywiseError, InputError
from carrywise.paper.journal.opening import unaudited, writing
from carrywise.paper.journal.recovery import recover
from carrywise.paper.replay import replay
from carrywise.paper.report import paper_report
from carrywise.paper.status import status
from carrywise.paper.trading.flows import record_flow
from carrywise.strategy.account import Account
from carrywise.units import DAY, HOUR
from tests.markets import START, small_market
from tests.paper.books import Writes, contents
from tests.paper.runs import assert_same_ledger, execute, expected, hour, replay_part, table

OPENS = START + 30 * DAY
# Kills itself in the migration's last statement, with everything else written.
KILLED = """
import os, sqlite3, sys
from pathlib import Path
from carrywise.paper.journal.database import Journal
from carrywise.paper.journal.migration import migrate
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.execute("PRAGMA cache_size = 1")
db.set_trace_callback(lambda sql: sql == "COMMIT" and os.kill(os.getpid(), 9))
migrate(Journal(Path(sys.argv[1]), db))
"""


def load(journal, name):
    execute(journal, (Path(__file__).parent / f"version_1{name}.sql").read_text())


def version(journal):
    with unaudited(journal) as opened:
        return opened.row("PRAGMA user_version")[0]


def waves():
    """The market of `version_1_banded.sql`, with a margin that its venue now publishes."""
    rows = np.arange(130)
    spot = (2000 + 40 * np.sin(rows / 3) + 25 * np.sin(rows * 1.7)).round(1)
    perp = (spot + 1 + np.sin(rows / 5) + 0.3 * np.sin(rows * 2.3)).round(2)
    rates = (2e-4 + 1e-4 * np.sin(rows / 7) + 3e-5 * np.sin(rows * 1.3)).round(7)
    market = small_market(spot, perp, funding=enumerate(rates), interval=8 * HOUR)
    volumes = {"spot_volume": np.full(130, 2e4), "perp_volume": np.full(130, 5e4)}
    return replace(market, **volumes, maintenance_margin=0.05)


def assert_kept(old, journal):
    """Each table begins with the rows that it had, and each row with its columns."""
    new = contents(journal)
    for name, rows in old.items():
        if name != "state":
            assert [row[: len(rows[0])] for row in new[name][: len(rows)]] == rows, name


def test_a_replay_is_read_and_carried_on(journal):
    load(journal, "")
    market = small_market([100, 101, 99, 102, 103, 101], funding={2: 1e-4, 4: -2e-4})
    figures = status(journal).to_dict()
    assert (figures["bars"], figures["strategy"], figures["finished"]) == (3, "hold", False)
    assert figures["position"] == pytest.approx(6055.561456028032, 1e-12)
    assert figures["liquidation_distance"] == pytest.approx(figures["liquidation_price"] / 99 - 1)
    assert_same_ledger(journal, paper_report(journal).backtest.ledger)
    account = Account(impact="none", staking=Series("apr", market.time[:1], np.array([0.05])))
    replay(market, journal, "hold", account, start=START)
    assert_same_ledger(journal, expected(market, "hold", account, start=START))
    assert not paper_report(journal).rule_changes


def test_reading_does_not_migrate(cli, journal, tmp_path):
    load(journal, "_banded")
    before, files = journal.read_bytes(), set(tmp_path.iterdir())
    assert cli("paper", "status", "--journal", journal, "--json").json["bars"] == 20
    said = " ".join(cli("paper", "report", "--journal", journal).out.split())
    assert "equals the backtest's in every bar" in said
    assert "has version 2, which will decide from 2024-02-06 16:00" in said
    assert set(tmp_path.iterdir()) == files
    with pytest.raises(InputError, match=r"crowding: 0\.0 in the journal, 0\.25 now"):
        replay(waves(), journal, "banded", Account(crowding=0.25), start=OPENS)
    assert journal.read_bytes() == before


def test_a_run_keeps_its_own_terms_and_says_when_the_rule_changed(journal):
    load(journal, "_banded")
    old = contents(journal)
    replay_part(5, waves(), journal, "banded", start=OPENS)
    replay(waves(), journal, "banded", start=OPENS)
    assert version(journal) == 2
    assert_kept(old, journal)
    ledger, report = table(journal, "ledger"), paper_report(journal)
    assert len(ledger) == 40
    assert ledger["open_interest_share"].max() > 0 == ledger["pnl_crowding"].abs().max()
    assert (report.account.crowding_rate, report.account.maintenance_margin) == (0, 0.01)
    assert_same_ledger(journal, report.backtest.ledger)
    (change,) = report.to_dict()["rule_changes"]
    assert "from version 1 to version 2, from the bar of 2024-02-06 16:00" in change
    assert change in report.summary().verdict
    today = expected(waves(), "banded", report.account, start=OPENS)
    np.testing.assert_allclose(ledger["band_low"][20:], today["band_low"][20:])
    assert not np.allclose(ledger["band_low"][:20], today["band_low"][:20])


def test_a_live_run_carries_on_and_takes_a_deposit(rig):
    load(rig.path, "_live")
    old, rig.venue = contents(rig.path), "bybit"
    rig.server.clock.now = hour(9.5)
    record_flow(rig.path, 1e5, now=hour(9.5))
    rig.run(hour(17))
    assert_kept(old, rig.path)
    ledger = rig.assert_whole(hour(17))
    assert (ledger["flow"][hour(10)], ledger["pnl_crowding"].sum()) == (1e5, 0)
    assert not rig.said("adopted")
    assert status(rig.path).settings["maintenance_margin"] == 0.01  # the venue's is 0.02


def test_a_migration_that_fails_at_any_write_or_is_killed_changes_nothing(journal, monkeypatch):
    load(journal, "_banded")
    old = contents(journal)
    killed = subprocess.run([sys.executable, "-c", KILLED, journal])
    assert killed.returncode == -signal.SIGKILL
    assert Path(f"{journal}-wal").stat().st_size > 0
    writes, failures = Writes(monkeypatch), 0
    while version(journal) == 1:
        assert contents(journal) == old
        writes.left = failures + 1
        try:
            with writing(journal, durable=False):
                pass
        except CarrywiseError:
            failures += 1
    assert failures > 30
    assert_kept(old, journal)
    assert status(journal).to_dict()["bars"] == 20


@pytest.mark.parametrize(
    ("sql", "said"),
    {
        "DELETE FROM ledger WHERE pnl_fees != 0": "rows are missing",
        "UPDATE state SET equity = equity + 1": "does not add up",
        "UPDATE ledger SET pnl_peg = NULL WHERE pnl_funding != 0": "does not add up",
        "UPDATE state SET position = position + 1": "its state",
        "UPDATE state SET peak = 0": "its state",
        "UPDATE decisions SET low = 'x'": "in place of a number",
        "UPDATE bars SET perp = 2 * perp": "its bars",
        "DELETE FROM fills": "its fills",
        "DELETE FROM settlements WHERE payment != 0": "its settlements",
        "UPDATE settings SET about = json_remove(about, '$.assumptions')": "not whole",
        "DROP TABLE fits": "fits table is gone",
        "PRAGMA user_version = 2": "table is gone",
    }.items(),
)
def test_damage_is_not_sealed_in_by_a_migration(journal, sql, said):
    load(journal, "_banded")
    execute(journal, sql)
    before = journal.read_bytes()
    with pytest.raises(InputError, match=said):
        replay(waves(), journal, "banded", start=OPENS)
    assert journal.read_bytes() == before


def test_a_copy_can_go_back_to_a_bar_that_had_no_checkpoint(journal, tmp_path):
    load(journal, "_banded")
    with pytest.raises(InputError, match="has no checksums"):
        recover(journal, tmp_path / "copy.db")
    last = status(journal).progress
    replay_part(1, waves(), journal, "banded", start=OPENS)
    with writing(journal, durable=False) as opened, opened.transaction():
        opened.db.execute("DELETE FROM checkpoints WHERE time = ?", [last.time])
        opened.reshaped()
    execute(journal, f"UPDATE bars SET spot = 1 WHERE time > {last.time}")
    recover(journal, tmp_path / "copy.db")
    again = status(tmp_path / "copy.db").progress
    assert last.account["transient_impact"][0] > 0
    for name, value in last.summary().items():
        assert again.summary()[name] == (value and pytest.approx(value, 1e-12)), name
