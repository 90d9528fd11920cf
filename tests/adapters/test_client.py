import itertools

import numpy as np
import pytest

from carrywise.adapters.client import Client
from carrywise.units import HOUR
from tests.venue import FAULTS, VENUES, History, VenueServer


@pytest.fixture
def server():
    with VenueServer(History.seeded("2024-01-01", bars=2100, funding_every=HOUR)) as server:
        yield server


def connect(server, spec, **timing):
    return Client(spec, base_url=server.url, timing=server.timing(**timing))


def assert_whole_history(client, server):
    """Every closed bar and every settlement, to the last digit."""
    history, start, now = server.history, int(server.history.perp[0, 0]), server.now()
    for series in ("spot", "perp", "mark")[: 2 + client.has_mark]:
        candles, rows = client.candles(series, start, now), getattr(history, series)[:-1]
        np.testing.assert_array_equal(candles.time, rows[:, 0])
        np.testing.assert_array_equal(candles.high, rows[:, 2])
        np.testing.assert_array_equal(candles.close, rows[:, 4])
        if series != "mark":
            np.testing.assert_array_equal(candles.volume, rows[:, 5])
    funding, rows = client.funding(start, now), history.funding[history.funding[:, 0] <= now]
    np.testing.assert_array_equal(funding.time, rows[:, 0])
    np.testing.assert_array_equal(funding.rate, rows[:, 1])


@pytest.mark.parametrize("venue", VENUES)
def test_every_series_arrives_exact_through_faults(server, venue):
    # Two of every three requests fail. The waits would use up part of the unfinished bar.
    faults = itertools.cycle(fault for fault in FAULTS if fault != "time-out")
    server.fault = lambda request: next(faults) if len(server.requests) % 3 else None
    server.fail("time-out")
    server.page_cap = 1000
    assert_whole_history(connect(server, f"{venue}:ETH", timeout=0.5), server)
    assert {request.fault for request in server.requests} == {None, *FAULTS}


@pytest.mark.parametrize("venue", VENUES)
def test_books_and_time(server, venue):
    client = connect(server, f"{venue}:ETH")
    for leg in ("spot", "perp"):
        book, price = client.book(leg), getattr(server.history, leg)[-2, 4]
        assert book.bids[0] == pytest.approx([price * (1 - 5e-5), 50])
        assert book.asks[1] == pytest.approx([price * (1 + 15e-5), 50])
        assert book.time == (None if (venue, leg) == ("binance", "spot") else server.now())
    server.skew = 7000
    assert client.venue_time() == server.clock() + 7000
    server.tells_time = False
    assert client.venue_time() is None
