"""Clients of the loopback venue that share its clock."""

import ccxt
import pytest

from carrywise.adapters.venues.client import Client
from carrywise.adapters.venues.fetch import stored_market

START = "2024-01-01T01:00"
needs_dydx = pytest.mark.skipif("dydx" not in ccxt.exchanges, reason="this ccxt has no dYdX")


def client_of(server, spec="binance:ETH", **options):
    return Client(spec, base_url=server.url, timing=server.timing(timeout=30), **options)


def market_of(server, spec="binance:ETH", start=START, end=None, **options):
    return stored_market(client_of(server, spec, **options), start=start, end=end)


def said(market):
    """All that a market's findings say."""
    return " ".join(finding.message for finding in market.findings)


def asked(server, word):
    """The requests whose path, or Hyperliquid's type, holds a word."""
    return [request for request in server.requests if word in request.endpoint]
