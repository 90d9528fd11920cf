import pytest

from carrywise.adapters.venues.catalogue import Outage, Refusal
from carrywise.data.store import home
from carrywise.units import DAY, HOUR, MINUTE
from tests.adapters.venues.clients import client_of


def ban(server, seconds=7200):
    server.fail((418, b"", {"Retry-After": seconds}))
    with pytest.raises(Outage):
        client_of(server).book("spot")


def test_a_ban_outlasts_the_client_and_binds_only_its_venue(server):
    ban(server)
    server.clock.now += HOUR
    with pytest.raises(Outage, match=r"banned.*in 3,600 s"):
        client_of(server, "binance:BTC").book("perp")
    assert len(server.requests) == 1
    assert len(client_of(server, "bybit:ETH").book("spot").bids)
    server.clock.now += HOUR
    assert len(client_of(server).book("spot").bids)


def test_the_next_command_sends_nothing_during_a_ban(cli, server):
    server.fail((418, b"", {"Retry-After": 7200}))
    for _ in range(2):
        outcome = cli("fetch", "binance:ETH", "--base-url", server.url)
        assert (outcome.status, "banned" in outcome.err, len(server.requests)) == (1, True, 1)


def test_bybit_s_first_403_may_be_a_ban(server):
    server.fail("403")
    with pytest.raises(Refusal):
        client_of(server, "bybit:ETH").book("spot")
    with pytest.raises(Outage, match="binance-archive"):
        client_of(server, "bybit:ETH").book("spot")
    server.clock.now += 10 * MINUTE
    assert len(client_of(server, "bybit:ETH").book("spot").bids)


def test_neither_a_wild_header_nor_a_clock_set_back_makes_a_ban_endless(server):
    ban(server, 10**9)
    server.clock.now -= 30 * DAY
    with pytest.raises(Outage) as caught:
        client_of(server).book("spot")
    assert caught.value.retry_after == 3 * 86_400


@pytest.mark.parametrize("text", ["", "[]", '{"since": "x"}'])
def test_a_damaged_record_is_no_ban(server, text):
    ban(server)
    (record,) = (home() / "bans").iterdir()
    record.write_text(text)
    assert len(client_of(server).book("spot").bids)


@pytest.mark.parametrize("venue", ["binance", "bybit", "okx", "hyperliquid", "deribit", "bitget"])
def test_a_401_is_reported_as_one(server, venue):
    server.fault = (401, {"code": -2015, "msg": "Invalid API-key for this symbol"}, {})
    with pytest.raises(Refusal, match=r"asks for credentials \(HTTP 401"):
        client_of(server, f"{venue}:ETH").book("spot")
    assert len(server.requests) == 1
