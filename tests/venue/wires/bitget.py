from math import inf

from carrywise.units import DAY, parse_duration
from tests.venue.wires.base import Rejected, Wire, texts


class Bitget(Wire):
    """Funding pages by number. Old candles are the `limit` bars that had closed by `endTime`."""

    unknown_symbol = (400, {"code": "40034", "msg": "Parameter symbol does not exist"})
    busy = (400, {"code": "40725", "msg": "service return an error"})
    no_rows = (200, {"code": "00000", "msg": "success", "data": []})

    def answer(self, path):
        leg = "spot" if "/spot/" in path else "perp"
        data = self.data(leg, path.rpartition("/")[2])
        return {"code": "00000", "msg": "success", "requestTime": self.now, "data": data}

    def data(self, leg, endpoint):
        if endpoint == "time":
            return {"serverTime": str(self.now)}
        if endpoint == "symbols" or self.query == {"productType": "USDT-FUTURES"}:
            return [self.market(name, history, leg) for name, history, _ in self.listed(leg)]
        if endpoint in ("contracts", "currencies", "instruments", "coins"):
            return []
        symbol = self.query["symbol"]
        mark = "mark" in endpoint or self.query.get("kLineType", "").lower() == "mark"
        self.select("mark" if mark else leg, symbol, "{}USDT")
        if endpoint in ("orderbook", "merge-depth"):
            scale = int(self.query.get("precision", "scale0")[-1])
            depth = 100 if endpoint == "merge-depth" else min(self.number("limit", 100), 150)
            time, bids, asks = self.book(depth, digits=6 - scale if scale else None)
            return {"asks": asks, "bids": bids, "ts": str(time)}
        if endpoint == "query-position-lever":
            return [
                {"startUnit": repr(start), "endUnit": repr(end), "keepMarginRate": repr(rate)}
                for start, end, rate in self.tiers()
            ]
        if endpoint == "ticker":
            return [{"symbol": symbol, "quoteVolume": repr(self.turnover()[1])}]
        if endpoint == "current-fund-rate":
            cap = self.history.funding_cap
            return [{"symbol": symbol, "maxFundingRate": repr(cap), "minFundingRate": repr(-cap)}]
        if endpoint == "history-fund-rate":
            size = min(self.number("pageSize", 20), 100, self.server.page_cap)
            rows = self.settlements(0, inf)[::-1][(self.number("pageNo", 1) - 1) * size :][:size]
            return [{"symbol": symbol, "fundingRate": r, "fundingTime": str(t)} for t, r in rows]
        step = parse_duration(self.query["granularity"].removesuffix("utc").removesuffix("in"))
        low, high = self.number("startTime", 0), self.number("endTime", self.now)
        if leg == "perp" and high - low > 90 * DAY:
            raise Rejected(400, {"code": "40017", "msg": "The interval exceeds 90 days"})
        if endpoint.startswith("history"):
            rows = self.candles(step, 0, high - step)[-self.limit(100, 200) :]
        else:
            kept = self.now - max(30 * DAY, 1440 * step)
            rows = self.candles(step, max(low + 1, kept), high)[-self.limit(100, 1000) :]
        return [[str(int(t)), *texts([*bar[:5], bar[3] * bar[4]])] for t, *bar in rows.tolist()]

    def market(self, name, history, leg):
        row = {"symbol": f"{name}USDT", "baseCoin": name, "quoteCoin": "USDT", "minTradeUSDT": "5"}
        idle = leg in history.inactive
        if leg == "spot":
            places = {"pricePrecision": "2", "quantityPrecision": "4"}
            return row | places | {"status": "halt" if idle else "online"}
        return row | {
            "symbolType": "perpetual",
            "symbolStatus": "off" if idle else "normal",
            "supportMarginCoins": ["USDT"],
            "pricePlace": "2",
            "priceEndStep": "1",
            "volumePlace": "2",
            "sizeMultiplier": "0.01",
            "minTradeNum": "0.01",
        }
