"""A result is written whole or not at all, and nobody else's file is lost."""

import errno
import json
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

from carrywise.errors import CarrywiseWarning, InputError
from carrywise.folders import MANIFEST, replacing
from carrywise.tables import Result

TABLE = pd.DataFrame({"time": pd.to_datetime([0, 60], unit="s", utc=True), "equity": [1.0, 1.5]})


@dataclass(repr=False)
class Ledgers(Result):
    names: str
    failure: BaseException | None = None

    def to_dict(self):
        return {"strategies": dict.fromkeys(self.names.split()), "assumptions": []}

    def frames(self):
        yield from ((f"{name}/ledger", TABLE) for name in self.names.split())
        if self.failure:
            raise self.failure


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.name != MANIFEST)
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in paths}


@pytest.mark.parametrize("has_manifest", [True, False])
def test_a_new_result_replaces_ours_and_leaves_the_rest(tmp_path, has_manifest):
    Ledgers("hold cash banded").write(tmp_path)
    if not has_manifest:
        (tmp_path / MANIFEST).unlink()
    theirs = {"notes.txt", "cash/notes.txt", "mine/ledger.csv", "report.html"}
    for name in theirs:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
    Ledgers("hold").write(tmp_path, "parquet")
    ours = {"result.json", "hold", "hold/ledger.parquet"}
    assert contents(tmp_path).keys() == ours | theirs | {"cash", "mine"}
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "hold/ledger.parquet"), TABLE, check_dtype=False
    )


def test_in_python_results_of_other_kinds_keep_their_tables(tmp_path):
    class Other(Ledgers):
        pass

    Ledgers("hold cash").write(tmp_path)
    Other("sweep").write(tmp_path)
    Ledgers("banded").write(tmp_path)
    assert {path.parent.name for path in tmp_path.rglob("*.csv")} == {"sweep", "banded"}
    with replacing(tmp_path, pytest.fail) as draft:  # as --out does
        Ledgers("hold").write(draft)
    assert {path.parent.name for path in tmp_path.rglob("*.csv")} == {"hold"}


def test_a_file_that_was_edited_is_kept(tmp_path):
    Ledgers("hold cash").write(tmp_path)
    for name in ("hold", "cash"):
        (tmp_path / name / "ledger.csv").write_text("edited")
    with pytest.warns(CarrywiseWarning) as caught:
        Ledgers("hold").write(tmp_path)
    assert ["earlier run" in str(each.message) for each in caught] == [True, False]
    found = contents(tmp_path)
    assert found["cash/ledger.csv"] == found["hold/ledger.csv.kept"] == b"edited"
    assert found["hold/ledger.csv"].startswith(b"time,equity")


def test_a_manifest_cannot_reach_outside_its_folder(tmp_path):
    outside, folder = tmp_path / "other/hold/ledger.csv", tmp_path / "out"
    Ledgers("hold").write(tmp_path / "other")
    checksum = json.loads((tmp_path / "other" / MANIFEST).read_text())["files"]["hold/ledger.csv"]
    folder.mkdir()
    (folder / "link").symlink_to(outside.parent)
    names = ["../other/hold/ledger.csv", str(outside), "link/ledger.csv"]
    (folder / MANIFEST).write_text(json.dumps({"files": dict.fromkeys(names, checksum)}))
    Ledgers("cash").write(folder)
    assert outside.exists()


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failure_changes_nothing(tmp_path, failure):
    Ledgers("hold cash").write(tmp_path)
    before = contents(tmp_path)
    for folder in (tmp_path, tmp_path / "new/deeper"):
        with pytest.raises(InputError if isinstance(failure, OSError) else KeyboardInterrupt):
            Ledgers("banded hold", failure).write(folder)
        assert contents(tmp_path) == before


@pytest.mark.parametrize("failing", range(8))
def test_a_failure_while_moving_is_undone(tmp_path, monkeypatch, failing):
    Ledgers("hold cash").write(tmp_path)
    before, moves, move = contents(tmp_path), iter(range(100)), Path.replace

    def replace(source, target):
        if next(moves) == failing:
            raise OSError(errno.ENOSPC, "No space left")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(InputError, match=r"No space left\. Nothing there was changed"):
        Ledgers("banded hold").write(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_names_stay_text(tmp_path, format):
    names = ["=SUM(A1)", 'a,"b"\nc', "binance-eth", "caf\udce9"]

    class Positions(Ledgers):
        def frames(self):
            frame = pd.DataFrame([[1.0] * 4], columns=pd.Index(names, dtype=object))
            yield "positions", frame.assign(setting=pd.Series(["none"], dtype=object))

    Positions("").write(tmp_path, format)
    read = getattr(pd, f"read_{format}")(tmp_path / f"positions.{format}")
    first = "'=SUM(A1)" if format == "csv" else names[0]
    assert list(read) == [first, *names[1:3], "caf\\udce9", "setting"]
