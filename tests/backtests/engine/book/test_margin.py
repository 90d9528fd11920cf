"""Each kind of margin against a liquidation worked by hand."""

import numpy as np
import pytest
from pytest import approx

from carrywise import Account
from carrywise.errors import InputError
from tests.books import series, small_book, weights
from tests.markets import run_of, scripted, small_market, unexplained


def buy_and_keep(share, rows):
    return scripted([share] + [0] * (rows - 1), 1)


RALLY = small_market([100, 100, 115, 135, 135, 135, 135])


def test_a_rally_during_a_transfer_delay_liquidates_the_venues_balance():
    run = run_of(RALLY, buy_and_keep(0.4, 7), margin="venue", transfer_delay="2h")
    # 3,000 coins post 100,000. The first rise takes 45,000, and its top-up is still on its way
    # when the mark passes (55,000 + 345,000) / (3,000 × 1.01) = 132.01.
    assert run.ledger["margin"][1:3].tolist() == approx([100e3, 55e3])
    (event,) = run.liquidations
    assert event["time"] == "2024-01-01T03:00:00Z"
    assert event["liquidation_price"] == approx(400e3 / 3030)
    assert event["loss"] == approx(3000 * 135 * 0.0125)
    assert unexplained(run.ledger) < 1e-6


@pytest.mark.parametrize("terms", [{"margin": "venue", "transfer_delay": 0}, {"margin": "pooled"}])
def test_the_same_rally_is_survived_if_cash_arrives_in_time(terms):
    run = run_of(RALLY, buy_and_keep(0.4, 7), **terms)
    assert not run.liquidations
    assert run.performance.final_equity == approx(1e6)


def test_a_top_up_arrives_after_the_delay():
    market = small_market([100, 100, 115, 115, 115, 115, 115])
    ledger = run_of(market, buy_and_keep(0.4, 7), margin="venue", transfer_delay="2h").ledger
    assert ledger["margin"][1:6].tolist() == approx([100e3, 55e3, 55e3, 115e3, 115e3])


def test_a_venue_is_liquidated_on_its_own_balance_and_pools_its_markets():
    wick = small_market([100] * 5, high=[100, 100, 150, 100, 100])
    calm = small_market([100] * 5)
    rule = weights([[0.3, 0.3]])
    apart = run_of(small_book({"a-eth": wick, "b-sol": calm}), rule, margin="venue")
    assert [event["market"] for event in apart.liquidations] == ["a-eth"]
    assert apart.liquidations[0]["liquidation_price"] == approx(100 * (4 / 3) / 1.01)
    assert apart.markets.coins[3, 1] > 0
    together = run_of(small_book({"a-eth": wick, "a-sol": calm}), rule, margin="venue")
    assert not together.liquidations


@pytest.mark.parametrize(("high", "liquidated"), [(230, False), (232, True)])
def test_pooled_margin_in_a_book_is_all_its_cash(high, liquidated):
    # Each short is 3,000 coins. 3,030 × 231.02 is 400,000 of cash and 300,000 of short.
    wick = small_market([100] * 5, high=[100, 100, high, 100, 100])
    book = small_book({"a-eth": wick, "b-sol": small_market([100] * 5)})
    assert bool(run_of(book, weights([[0.4, 0.4]])).liquidations) == liquidated


def test_spot_margin_ties_up_only_the_haircut():
    account = Account(margin="spot", haircut=0.25, cash_rate=0.04)
    assert (account.limit, account.hurdle) == approx((0.8, 0.05))
    market = small_market([100] * 4)
    ledger = run_of(market, scripted(0.5), margin="spot", haircut=0.25, cash_rate=0.0876).ledger
    assert ledger["position"][1] == approx(4000, rel=1e-4)
    assert ledger["pnl_interest"][2] == approx(500e3 * 1e-5, rel=1e-4)


def test_coins_as_margin_outlast_a_rally():
    market = small_market([100, 100, 300, 300])
    assert not run_of(market, scripted(1), margin="spot").liquidations
    assert run_of(market, scripted(1)).liquidations


@pytest.mark.parametrize(("peg", "liquidated"), [(0.17, False), (0.15, True)])
def test_a_depeg_eats_spot_margin(peg, liquidated):
    # 9,524 coins and 47,619 of cash stand behind a short that needs 20%, or 190,476. That is
    # reached at a peg of (190,476 - 47,619) / (0.95 × 952,381) = 0.158.
    market, pegs = small_market([100] * 5), series([1, 1, peg, peg, peg])
    run = run_of(market, scripted(1), margin="spot", maintenance_margin=0.2, peg=pegs)
    assert run.ledger["pnl_peg"][2] == approx(-(1 - peg) * 1e6 / 1.05)
    assert run.ledger["liquidated"][2] == liquidated
    fee = 0.0125 * 1e6 / 1.05 * liquidated
    assert run.ledger["pnl_liquidation"][2] == approx(-fee)


@pytest.mark.parametrize(("high", "liquidated"), [(124, False), (125, True)])
def test_a_tier_applies_to_the_part_of_the_notional_within_it(high, liquidated):
    # With 7,500 coins, 250,000 - 7,500 (P - 100) = 5,000 + 0.15 (7,500 P - 500,000) at P = 124.06.
    market = small_market([100] * 4, high=[100, 100, high, 100])
    run = run_of(market, scripted(1), maintenance_tiers="500000:15%")
    assert bool(run.liquidations) == liquidated
    assert not run_of(market, scripted(1)).liquidations


@pytest.mark.parametrize(
    "text",
    [
        "notional,margin\n65e6,0.05\n150000000,10%\n",
        "\ufeffTiers for ETH\r\n\r\nnotional;margin\r\n65000000;0,05\r\n150000000;0,1\r\n",
        "tier\tmaxNotional\tminNotional\tmaintenanceMarginRate\n1\t9\t65e6\t5%\n2\t9\t150e6\t10%",
    ],
)
def test_tiers_are_read_from_a_file(tmp_path, text):
    (path := tmp_path / "tiers.csv").write_text(text, encoding="utf-8")
    tiers = Account(maintenance_tiers=str(path)).maintenance_tiers
    assert np.array(tiers) == approx(np.array([[65e6, 0.05], [150e6, 0.1]]))


@pytest.mark.parametrize(
    ("tiers", "message"),
    [("1e6:5", "cannot be"), ("1e6:0.1,2e6:0.05", "must rise"), ("1e6:", "not understood")],
)
def test_bad_tiers_are_refused(tiers, message):
    with pytest.raises(InputError, match=message):
        Account(maintenance_tiers=tiers)


@pytest.mark.parametrize(("tiers", "doubted"), [("1e5:0.5", True), ("1e5:0.3,1e6:0.5", False)])
def test_a_tier_within_reach_that_passes_the_posted_margin_is_doubted(tiers, doubted):
    assert bool(Account(maintenance_tiers=tiers).warnings(0, 1)) == doubted


def test_funding_is_paid_from_the_venues_balance():
    market = small_market([100] * 5, funding={2: -0.01})
    ledger = run_of(market, buy_and_keep(0.4, 5), margin="venue").ledger
    assert ledger["margin"][2] == approx(97e3)


def test_a_top_up_is_no_larger_than_the_cash_that_is_free():
    # The spot leg's gain is not cash, and a stale market cannot be sold to raise any.
    market = small_market([100, 100, 110, 110, 110], stale=[2, 3])
    ledger = run_of(market, scripted(1), margin="venue", transfer_delay=0).ledger
    assert ledger["margin"][1:4].tolist() == approx([250e3, 175e3, 175e3])


def test_coins_as_margin_rise_with_a_wick():
    market = small_market([100] * 4, high=[100, 100, 300, 100])
    assert not run_of(market, scripted(1), margin="spot").liquidations
