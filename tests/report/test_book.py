"""What the figures of a book and of a fund show, against their ledgers."""

import numpy as np
import pytest
from pytest import approx

from carrywise import Account, backtest, explain, figures, load_book, stress, write_report
from carrywise.data.series import Flows
from carrywise.report.topics import by_topic
from carrywise.units import DAY


@pytest.fixture(scope="module")
def fund():
    """A book whose supply trebles, and then falls by two thirds in a day."""
    book = load_book("synthetic:book,years=0.4")
    days = book.time[23::24]
    supply = np.where(np.arange(len(days)) < 120, np.linspace(1e6, 3e6, len(days)), 9e5)
    account = Account(flows=Flows("supply", days, supply, supply=True, span=DAY))
    return backtest(book, ["hold", "cash"], account, start="2020-02-01")


def named(figure, name):
    return [trace for trace in figure.data if trace.name == name]


def test_a_flow_moves_the_supply_but_no_return_or_drawdown(fund):
    drawn = figures(fund)
    level, fall = named(drawn["equity"], "cash")
    assert level.y[-1] == approx(np.exp(0.04 * fund["cash"].performance.years))
    assert min(fall.y) == approx(0, abs=1e-9)
    assert min(named(drawn["equity"], "hold")[1].y) == approx(-fund.hold.performance.max_drawdown)
    assert named(drawn["supply"], "Supply")[0].y[-1] == approx(9e5)
    cash, sold = named(drawn["supply"], "hold")
    assert (cash.y[0], min(cash.y)) == approx((1, 0), abs=0.01)
    assert sold.y[-1] == approx(fund.hold.flows["forced_sales"]) != 0
    share = named(drawn["open_interest"], "hold")[0].y
    assert max(share) == approx(fund.hold.ledger["open_interest_share"].max())


def test_the_areas_and_the_bars_add_up_to_the_ledger(fund):
    drawn, ledger = figures(fund), fund.hold.ledger
    assert sorted(trace.name for trace in drawn["allocation"].data) == sorted(fund.market.names)
    stacked = np.sum([trace.y[:-1] for trace in drawn["allocation"].data], axis=0)
    assert stacked.mean() == approx((ledger["notional"] / ledger["equity"]).mean(), rel=0.01)
    profit = ledger.filter(like="pnl_").drop(columns="pnl_interest").to_numpy().sum()
    for kind, count in (("market", 6), ("venue", 3), ("coin", 2)):
        (bars,) = drawn[f"by_{kind}"].data
        assert (len(bars.y), sum(bars.customdata)) == approx((count, profit), abs=3)


def test_a_large_book_draws_its_smallest_markets_as_one():
    book = load_book("synthetic:book,years=0.1,markets=30")
    result = backtest(book, "hold", Account(impact="none"))
    areas, ledger = figures(result)["allocation"].data, result.hold.ledger
    assert (len(areas), areas[-1].name) == (12, "19 others")
    stacked = np.sum([trace.y[:-1] for trace in areas], axis=0)
    assert stacked.mean() == approx((ledger["notional"] / ledger["equity"]).mean(), rel=0.01)


def test_assumptions_are_sorted_by_topic_and_no_word_is_lost(fund):
    table = by_topic([*fund.assumptions, "Something new.", "margin, peg: Fees are high."])
    words = " ".join(line for lines in table.values() for line in lines).split()
    extra = "Something new. margin, peg: Fees are high."
    assert sorted(words) == sorted(" ".join([*fund.assumptions, extra]).split())
    assert table["Method"] == ["Something new."]
    assert table["Fees"][-1] == "margin, peg: Fees are high."
    assert "liquidated" in " ".join(table["Margin"])
    assert {"Capital", "Flows", "Caps", "Fills", "Staking", "Impact", "Crowding"} < set(table)


@pytest.mark.parametrize("staking", [0, 0.03])
def test_the_stories_of_a_stress_test_stay_together(staking):
    result = stress("synthetic:book,years=0.4,markets=2", "hold", Account(staking=staking))
    shocks = by_topic(result.assumptions)["Shocks"]
    assert shocks == list(result.assumptions[: len(shocks)])
    assert result.assumptions[len(shocks)].startswith("Capital is")
    assert "With less in the trade it costs more" in " ".join(result.summary().verdict)


def test_the_mornings_page_leads_with_its_trades_and_ends_with_its_sources(tmp_path):
    result = explain("synthetic:book,years=0.4,markets=2", "hold")
    page = write_report(result, tmp_path).read_text("utf-8")
    assert page.index("<h2>Trades") < page.index("<h2>Assumptions")
    assert "<dt>markets" not in page
