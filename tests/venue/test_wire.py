"""The server's answers against recorded ones: it may leave fields out, but invents none."""

import json

import pytest

from carrywise.adapters.venues.client import Client
from carrywise.units import DAY
from tests.venue import History, VenueServer
from tests.venue.server import Request

# A sample's name, and words that pick out the request that it answers.
SAMPLES = {
    "binance/fetchMarkets.spot": "/api/v3/exchangeInfo",
    "binance/fetchMarkets.linear": "/fapi/v1/exchangeInfo",
    "binance/fetchOHLCV.spot": "/api/v3/klines",
    "binance/fetchOHLCV.swap": "/fapi/v1/klines",
    "binance/fetchOHLCV.mark": "markPriceKlines",
    "binance/fetchFundingRateHistory": "fundingRate",
    "binance/fetchOrderBook.spot": "/api/v3/depth",
    "binance/fetchOrderBook.swap": "/fapi/v1/depth",
    "bybit/fetchMarkets.spot": "instruments-info spot",
    "bybit/fetchMarkets.linear": "instruments-info linear",
    "bybit/fetchOHLCV.swap": "market/kline linear",
    "bybit/fetchOHLCV.mark": "mark-price-kline",
    "bybit/fetchFundingRateHistory": "funding/history",
    "bybit/fetchOrderBook.spot": "orderbook spot",
    "bybit/fetchOrderBook.swap": "orderbook linear",
    "okx/fetchMarkets.spot": "instruments SPOT",
    "okx/fetchMarkets.swap": "instruments SWAP",
    "okx/fetchOHLCV.swap": "market/candles SWAP",
    "okx/fetchOHLCV.mark": "mark-price-candles",
    "okx/fetchFundingRateHistory": "funding-rate-history",
    "okx/fetchOrderBook": "books",
    "hyperliquid/fetchCurrencies": "'spotMeta'",
    "hyperliquid/fetchMarkets.spot": "spotMetaAndAssetCtxs",
    "hyperliquid/fetchMarkets.swap": "'metaAndAssetCtxs",
    "hyperliquid/fetchOHLCV.spot": "candleSnapshot @",
    "hyperliquid/fetchOHLCV.swap": "candleSnapshot ETH",
    "hyperliquid/fetchFundingRateHistory": "fundingHistory",
    "hyperliquid/fetchOrderBook": "l2Book",
}


def fits(ours, real):
    if isinstance(ours, dict):
        return isinstance(real, dict) and all(
            k in real and fits(v, real[k]) for k, v in ours.items()
        )
    if isinstance(ours, list):
        if not (ours and isinstance(real, list)):
            return False
        if isinstance(ours[0], dict | list):
            return all(any(fits(item, other) for other in real) for item in ours)
        return len(ours) == len(real) and all(map(fits, ours, real))
    # Some samples were saved with their integers as text, and a token's full name may be null.
    if real is None:
        return isinstance(ours, str)
    return type(ours) is type(real) or (isinstance(ours, int) and str(real).isdigit())


@pytest.fixture(scope="module")
def server():
    with VenueServer(History.seeded("2024-01-01", bars=30)) as server:
        for venue in {name.partition("/")[0] for name in SAMPLES}:
            client = Client(f"{venue}:ETH", base_url=server.url, timing=server.timing())
            client.funding(server.now() - DAY, server.now())
            for series in ("spot", "perp", "mark"):
                client.candles(series, server.now() - DAY, server.now())
            client.book("spot"), client.book("perp")
        yield server


@pytest.mark.parametrize("name", SAMPLES)
def test_an_answer_has_the_shape_of_a_real_one(server, test_data, name):
    real = json.loads((test_data / "venues" / "wire" / f"{name}.json").read_text())
    asked = next(r for r in server.requests if all(w in str(r) for w in SAMPLES[name].split()))
    _, body, _ = server.respond(Request(server.now(), asked.path, asked.query))
    assert fits(json.loads(body), real)


def test_the_comparison_can_fail():
    assert fits({"a": [["1", 2]]}, {"a": [["3", 4]], "b": 5})
    for ours in ({"c": 5}, {"a": [["1"]]}, {"a": [["1", "2"]]}, {"a": []}):
        assert not fits(ours, {"a": [["3", 4]], "b": 5})
