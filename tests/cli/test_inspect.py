import pytest

from carrywise.units import HOUR
from tests.data.sample import dated, save, tables


def test_the_figures(cli, tmp_path):
    market = tables()
    market["spot"] = market["spot"].drop(index=400)
    facts = cli("inspect", save(tmp_path, market), "--json").json
    assert (facts["bars"], facts["stale_bars"], facts["settlements"]) == (480, 2, 59)
    assert (facts["start"], facts["end"]) == ("2024-03-01T01:00:00Z", "2024-03-21T00:00:00Z")
    assert "gaps" in [finding["kind"] for finding in facts["findings"]]

    day = cli("inspect", tmp_path, "--start", "2024-03-02", "--end", "2024-03-03", "--json").json
    basis = market["perp"]["close"] / market["spot"]["close"] - 1
    assert day["mean_basis"] == pytest.approx(basis[23:48].mean())
    assert day["funding_sum"] == pytest.approx(market["funding"]["funding_rate"][3:7].sum())
    assert "gaps" not in [finding["kind"] for finding in day["findings"]]


def test_files_and_hints_by_flag(cli, tmp_path):
    market = tables()
    parts = {"a": market["spot"][:250], "b": market["spot"][240:], "p": market["perp"]}
    save(tmp_path, {**parts, "f": dated(market["funding"], zone="Europe/Moscow")})
    flags = zip(("--spot", "--spot", "--perp", "--funding"), "abpf", strict=True)
    flags = [word for flag, name in flags for word in (flag, tmp_path / f"{name}.csv")]
    refused = cli("inspect", *flags)
    assert (refused.status, "--timezone funding=ZONE" in refused.err) == (2, True)
    assert cli("inspect", *flags, "--timezone", "funding=UTC+3", "--json").json["bars"] == 480


def test_shifted_legs_are_shown_but_not_traded(cli, tmp_path):
    market = tables()
    market["perp"]["timestamp"] += HOUR
    shown = cli("inspect", save(tmp_path, market))
    assert (shown.status, "! shift" in shown.out) == (0, True)
    refused = cli("backtest", tmp_path, "--strategy", "hold")
    assert (refused.status, "--stamped perp=close" in refused.err) == (2, True)


def test_a_synthetic_market_says_so(cli):
    assert "synthetic" in cli("inspect", "synthetic").out
