"""The example that replays Ethena."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import carrywise

EXAMPLE = Path(__file__).parent.parent / "examples" / "ethena.py"


@pytest.fixture
def replay(monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ethena.py", *map(str, arguments)])
        return runpy.run_path(str(EXAMPLE), run_name="__main__")["table"]

    return run


def test_it_runs_on_a_users_own_files_and_counts_no_deposit_as_profit(replay, tmp_path):
    book = carrywise.load_book("synthetic:book,markets=6,venues=3,years=0.5")
    names = [f"{venue}-{coin}" for coin in ("eth", "btc") for venue in ("binance", "bybit", "okx")]
    for name, market in zip(names, book, strict=True):
        (tmp_path / name).mkdir()
        bars = market.to_frame()
        bars.index = (bars.index - pd.Timedelta(hours=1)).rename("open_time")
        for leg in ("spot", "perp"):
            candles = bars[[leg, f"{leg}_volume"]].set_axis(["close", "volume"], axis=1)
            candles.to_csv(tmp_path / name / f"{leg}.csv")
        funding = {"time": market.settlement_time, "funding_rate": market.settlement_rate}
        pd.DataFrame(funding).to_csv(tmp_path / name / "funding.csv", index=False)
    days = pd.date_range("2020-04-25", "2020-06-05")
    supply = pd.DataFrame({"date": days, "supply": np.linspace(1e8, 3e8, len(days))})
    supply.to_csv(tmp_path / "supply.csv", index=False)

    table = replay(
        tmp_path / "supply.csv", tmp_path, "--start", "2020-05-01", "--end", "2020-06-01"
    )
    mean = supply.set_index("date").loc["2020-04-30":"2020-05-31", "supply"].mean()
    assert table.loc["profit", "cash"] == pytest.approx(mean / 1e6 * 0.04 * 31 / 365, rel=0.01)


def test_a_missing_folder_is_named(replay, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        replay("supply.csv", tmp_path)
    assert "binance-eth" in capsys.readouterr().err


def test_2024_comes_near_what_ethena_reported(replay, test_data):
    table = replay(test_data / "book" / "usde-supply.csv", test_data / "book")
    assert 190 < table.loc["profit", "banded, impact estimate"] < 320
    assert 190 < table.loc["profit", "banded, impact low"] < 320
    assert 190 < table.loc["profit", "banded, impact none"] < 320
    assert (table.loc["worst drawdown, %"] < 2).all()
