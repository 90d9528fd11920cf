"""Venues on the general path, with the habits that set each apart."""

from math import inf

from carrywise.units import DAY, HOUR, MINUTE, SECOND, iso, parse_duration, parse_time
from tests.venue.wires.base import Rejected, Wire, texts


class Gate(Wire):
    """Times are in seconds, and a perp's sizes in contracts. Asking too far back is an error."""

    thousands = ""
    unknown_symbol = (400, {"label": "CONTRACT_NOT_FOUND"})
    contract = 0.01

    def answer(self, path):
        *_, kind, endpoint = path.split("/")
        leg = "spot" if kind == "spot" else "perp"
        if endpoint == "time":
            return {"server_time": self.now}
        if endpoint in ("currency_pairs", "contracts", "underlyings"):
            listed = self.listed(leg) if kind in ("spot", "usdt") and "delivery" not in path else ()
            return [self.market(name, history, leg) for name, history, _ in listed]
        if endpoint == "tickers":
            raise Rejected(404, {"label": "NOT_FOUND"})
        name = self.query.get("contract") or self.query["currency_pair"]
        self.select("mark" if "mark_" in name else leg, name.removeprefix("mark_"), "{}_USDT")
        if endpoint == "order_book":
            size = 1 if leg == "spot" else self.contract
            time, *sides = self.book(self.number("limit", 10), size)
            if leg == "perp":
                sides = [[{"p": price, "s": float(n)} for price, n in side] for side in sides]
            current = time if leg == "spot" else time / SECOND
            return {"current": current, "bids": sides[0], "asks": sides[1]}
        low, high = self.number("from", 0) * SECOND, self.number("to", inf) * SECOND
        step = parse_duration(self.query.get("interval", "1h"))
        if 0 < low < self.now - (10_000 * step if endpoint == "candlesticks" else 180 * DAY):
            raise Rejected(400, {"label": "INVALID_PARAM_VALUE", "message": "from is too long ago"})
        if endpoint == "funding_rate":
            rows = self.settlements(low, high)[::-1][: self.limit(100, 1000)]
            return [{"t": time // SECOND, "r": rate} for time, rate in rows]
        if endpoint == "contract_stats":
            rows, size = self.open_interest(low, inf), self.limit(30, 100)
            return [
                {
                    "time": time // SECOND,
                    "open_interest": self.server.gate_sides * n / self.contract,
                }
                for time, n in (rows[:size] if low else rows[-size:])
            ]
        rows = self.candles(step, low, high).tolist()
        if leg == "spot":
            return [
                [str(int(t) // SECOND), *texts([v * c, c, top, bottom, o, v]), "true"]
                for t, o, top, bottom, c, v, _ in rows
            ]
        return [
            {"t": int(t) // SECOND, "v": v / self.contract}
            | dict(zip("ohlc", texts(bar), strict=True))
            for t, *bar, v, _ in rows
        ]

    def market(self, name, history, leg):
        if leg == "spot":
            return {
                "id": f"{name}_USDT",
                "fee": "0.2",
                "amount_precision": 4,
                "trade_status": "tradable",
            }
        hours, sizes = history.open_interest.T
        return {
            "name": f"{name}_USDT",
            "quanto_multiplier": repr(self.contract),
            "order_size_min": 1,
            "maintenance_rate": repr(history.tiers[0][1]),
            "funding_rate_limit": repr(history.funding_cap),
            "position_size": round(sizes[hours <= self.now][-1] / self.contract),
            "in_delisting": leg in history.inactive,
        }


class Dydx(Wire):
    """It has no spot markets, and its clock is in seconds."""

    thousands = ""

    def answer(self, path):
        *_, endpoint, ticker = path.split("/")
        if ticker == "time":
            return {"iso": iso(self.now), "epoch": self.now / SECOND}
        if ticker == "perpetualMarkets":
            rows = [
                {
                    "ticker": f"{name}-USD",
                    "status": "ACTIVE",
                    "stepSize": "0.001",
                    "tickSize": "0.1",
                }
                | {"maintenanceMarginFraction": repr(history.tiers[0][1])}
                for name, history, _ in self.listed("perp")
            ]
            return {"markets": {row["ticker"]: row for row in rows}}
        self.select("perp", ticker, "{}-USD")
        if endpoint == "historicalFunding":
            rows = self.settlements(0, parse_time(self.query["effectiveBeforeOrAt"]))
            page = [{"ticker": ticker, "rate": r, "effectiveAt": iso(t)} for t, r in rows[::-1]]
            return {"historicalFunding": page[: self.limit(1000, 1000)]}
        asked = {key.lower(): value for key, value in self.query.items()}
        low, high = (parse_time(asked[key]) for key in ("fromiso", "toiso"))
        names = ("open", "high", "low", "close", "baseTokenVolume")
        page = [
            {"startedAt": iso(int(t))} | dict(zip(names, texts(bar), strict=True))
            for t, *bar, _ in self.candles(HOUR, low, high)[::-1].tolist()
        ]
        return {"candles": page[: self.limit(1000, 1000)]}


class KrakenFutures(Wire):
    """Every request for funding gets all of it."""

    thousands = ""

    def answer(self, path):
        if path.endswith("/instruments"):
            rows = [
                {"symbol": f"PF_{name}USD", "type": "flexible_futures", "tradeable": True}
                | {"contractSize": 1, "contractValueTradePrecision": 3, "tickSize": 0.1}
                | {
                    "marginLevels": [
                        {"numNonContractUnits": n, "maintenanceMargin": rate}
                        for n, rate in history.tiers
                    ]
                }
                for name, history, _ in self.listed("perp")
            ]
            return {"result": "success", "instruments": rows}
        if path.endswith("/historicalfundingrates"):
            self.select("perp", self.query["symbol"], "PF_{}USD")
            rows = self.settlements(0, inf)
            return {"rates": [{"timestamp": iso(t), "relativeFundingRate": r} for t, r in rows]}
        *_, price, symbol, interval = path.split("/")
        self.select("mark" if price == "mark" else "perp", symbol, "PF_{}USD")
        low, high = (self.number(key, 0) * SECOND for key in ("from", "to"))
        names = ("open", "high", "low", "close", "volume")
        page = [
            {"time": int(t)} | dict(zip(names, texts(bar), strict=True))
            for t, *bar, _ in self.candles(parse_duration(interval), low, high).tolist()
        ]
        return {"candles": page[: self.limit(2000, 2000)]}


class Kraken(Wire):
    """Spot alone, and only its latest 720 bars."""

    def answer(self, path):
        if path.endswith("/AssetPairs"):
            row = {"quote": "USD", "lot_decimals": 8, "pair_decimals": 2, "status": "online"}
            row |= {"fees": [[0, 0.4]], "fees_maker": [[0, 0.25]], "ordermin": "0.002"}
            pairs = {
                f"{n}USD": row | {"base": n, "altname": f"{n}USD"} for n, *_ in self.listed("spot")
            }
            return {"error": [], "result": pairs}
        self.select("spot", self.query["pair"], "{}USD")
        rows = self.candles(self.number("interval", 1) * MINUTE, 0, inf)[-720:].tolist()
        page = [[int(t) // SECOND, *texts([*bar, bar[3], v]), 60] for t, *bar, v, _ in rows]
        return {"error": [], "result": {self.query["pair"]: page}}
