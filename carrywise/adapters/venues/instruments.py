"""Find a coin's spot and perp markets, and state their sizes in coins."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from carrywise.adapters.venues.catalogue import Leg, NotListed, split_multiple
from carrywise.adapters.venues.connection import Connection, Fault
from carrywise.errors import suggest


@dataclass(frozen=True)
class Instrument:
    """One leg as its venue lists it. A limit that the venue does not publish is 0."""

    symbol: str  # ccxt's
    quote: str
    multiple: int  # the coins that one quoted price is for: 1000 on 1000PEPE
    contract: float  # the coins in one unit of an order or a book
    step: float  # in coins
    min_size: float  # in coins
    min_notional: float  # in the quote currency
    taker_fee: float | None


def find_instrument(link: Connection, coin: str, leg: Leg, quotes: Sequence[str]) -> Instrument:
    """The spot market or linear perpetual on `coin`, in the first of `quotes` that has one."""

    def listed(exchange: Any) -> list[dict[str, Any]]:
        # Never look up by symbol: some ccxt classes answer a spot symbol with the perp.
        markets = [
            market
            for market in exchange.load_markets().values()
            if (market["spot"] if leg == "spot" else market["swap"] and market["linear"])
        ]
        if not markets and link.venue.verified:
            exchange.markets = None
            raise Fault(f"sent an empty list of {leg} markets")
        return [market for market in markets if market["quote"] in quotes]

    markets = link.call(listed)
    found = [market for market in markets if _coin(market)[0] == coin]
    if not found:
        coins = {_coin(market)[0] for market in markets}
        hint = suggest(coin.removesuffix("USDT").removesuffix("USDC"), coins)
        hint = hint if hint.startswith("Did") else "Check the coin's name."
        other = "The spot leg can come from another venue: --spot-venue binance."
        kind = "spot market" if leg == "spot" else "linear perpetual"
        raise NotListed(
            f"{link.name} lists no {kind} for {coin} in {'/'.join(quotes)}. "
            + (other if leg == "spot" else hint)
        )
    market = min(found, key=lambda m: (m["active"] is False, quotes.index(m["quote"])))
    return _in_coins(link, market, leg)


def _coin(market: dict[str, Any]) -> tuple[str, int]:
    # ccxt capitalises Hyperliquid's kPEPE, after which it looks like KAVA.
    raw = market.get("baseName") or ""
    return split_multiple(raw if raw.startswith("k") else market["base"])


def _in_coins(link: Connection, market: dict[str, Any], leg: Leg) -> Instrument:
    import ccxt

    multiple = _coin(market)[1]
    contract = Decimal(str(market["contractSize"] or 1)) * multiple
    step = _figure(market, "precision", "amount")
    if step is not None and link.exchange.precisionMode != ccxt.TICK_SIZE:
        step = 10.0**-step
    return Instrument(
        symbol=market["symbol"],
        quote=market["quote"],
        multiple=multiple,
        contract=float(contract),
        step=float(Decimal(str(step or 0)) * contract),
        min_size=float(Decimal(str(_figure(market, "limits", "amount", "min") or 0)) * contract),
        min_notional=float(_figure(market, "limits", "cost", "min") or 0),
        taker_fee=link.venue.taker_fee(leg) or market.get("taker"),
    )


def _figure(node: Any, *keys: str) -> float | None:
    """ccxt leaves out what a venue does not publish, at any depth."""
    for key in keys:
        node = (node or {}).get(key)
    return node
