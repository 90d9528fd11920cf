"""Stores of format 1. Those in format_1/ are what commit 9160436 fetched from this history."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from carrywise.adapters.venues.catalogue import Refusal
from carrywise.adapters.venues.client import Client
from carrywise.adapters.venues.fetch import fetch, stored_market
from carrywise.data.readers.files import read_market
from carrywise.data.store import StoredSeries, home, read_metadata
from carrywise.units import HOUR
from tests.adapters.venues.clients import START, asked, market_of
from tests.venue import History, VenueServer

END = "2024-01-03"


@pytest.fixture
def server():
    with VenueServer(History.seeded("2024-01-01", bars=100)) as server:
        yield server


@pytest.fixture
def store():
    folder = shutil.copytree(Path(__file__).parent / "format_1", home() / "mirrors" / "localhost")
    assert {read_metadata(path)["format_version"] for path in folder.glob("*/*")} == {1}
    return folder


def assert_whole(market, history, bars=48):
    np.testing.assert_allclose(market.spot, history.spot[:bars, 4], rtol=1e-12)
    np.testing.assert_allclose(market.perp, history.perp[:bars, 4], rtol=1e-12)
    np.testing.assert_allclose(market.settlement_rate, history.funding[: bars // 8, 1], atol=1e-9)


def test_without_the_venue_it_opens_whole_and_is_left_as_it_is(server, store):
    before = {path: path.read_bytes() for path in store.glob("*/*")}
    server.close()
    market = market_of(server, "bybit:ETH", end=END)
    assert_whole(market, server.history)
    assert_whole(read_market(store / "bybit-ETH-1h"), server.history)
    assert (market.open_interest, market.quote) == (None, "USDT")
    assert {path: path.read_bytes() for path in store.glob("*/*")} == before


@pytest.mark.parametrize("by_fetch", [False, True])
def test_it_gains_open_interest_and_margin_without_being_fetched_again(server, store, by_fetch):
    if by_fetch:
        fetch("bybit:ETH", start=START, end=END, base_url=server.url)
        server.close()
    for market in (market_of(server, "bybit:ETH", end=END), read_market(store / "bybit-ETH-1h")):
        assert_whole(market, server.history)
        np.testing.assert_array_equal(
            market.open_interest.time, server.history.open_interest[:49, 0]
        )
        assert market.open_interest.value == pytest.approx(server.history.open_interest[:49, 1])
        assert (market.maintenance_margin, market.maintenance_tiers) == (0.02, ((1e8, 0.05),))
    assert not asked(server, "kline") + asked(server, "funding")


def test_a_token_that_was_not_recorded_is_continued_if_its_prices_fit(server, store):
    assert_whole(market_of(server, "hyperliquid:ETH"), server.history, 99)


def test_one_whose_prices_do_not_is_never_mixed_with_the_real_one(server, store):
    spot = StoredSeries(store / "hyperliquid-ETH-1h", "spot", HOUR)
    spot.rows[:, 1:5] /= 40
    spot.amend({"edited": True})
    client = Client("hyperliquid:ETH", base_url=server.url, timing=server.timing())
    with pytest.raises(Refusal, match="holds another asset, but the venue now lists UETH"):
        stored_market(client, start=START, fall_back=False)
