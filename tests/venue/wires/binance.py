from math import inf

from carrywise.units import DAY, parse_duration
from tests.venue.wires.base import Rejected, Wire, texts


class Binance(Wire):
    unknown_symbol = (400, {"code": -1121, "msg": "Invalid symbol."})
    busy = (400, {"code": -1016, "msg": "This service is no longer available."})

    def answer(self, path):
        leg = "spot" if path.startswith("/api") else "perp"
        endpoint = path.rpartition("/")[2]
        if endpoint == "time":
            return {"serverTime": self.now}
        if endpoint == "exchangeInfo":
            return {
                "timezone": "UTC",
                "symbols": [self.market(n, h, leg) for n, h, _ in self.listed(leg)],
            }
        if endpoint == "fundingInfo":
            return [
                {"symbol": f"{name}USDT", "fundingIntervalHours": 8}
                | {"adjustedFundingRateCap": repr(cap), "adjustedFundingRateFloor": repr(-cap)}
                for name, history, _ in self.listed("perp")
                if (cap := history.funding_cap)
            ]
        symbol = self.query["symbol"]
        self.select("mark" if endpoint == "markPriceKlines" else leg, symbol, "{}USDT")
        if endpoint == "24hr":
            return {"symbol": symbol, "quoteVolume": repr(self.turnover()[1])}
        if endpoint == "openInterestHist":
            low = self.number("startTime", 0)
            if low < self.now - 30 * DAY:
                raise Rejected(400, {"code": -1130, "msg": "parameter 'startTime' is invalid."})
            rows = self.open_interest(low, self.number("endTime", inf))[-self.limit(30, 500) :]
            return [
                {"symbol": symbol, "timestamp": time, "sumOpenInterest": repr(size)}
                | {"sumOpenInterestValue": repr(size * 2000)}
                for time, size in rows
            ]
        if endpoint == "depth":
            depth = self.number("limit", 100)
            if leg == "perp" and depth not in (5, 10, 20, 50, 100, 500, 1000):
                raise Rejected(400, {"code": -4021, "msg": "Invalid depth limit."})
            time, bids, asks = self.book(min(depth, 5000))
            stamps = {"E": time, "T": time} if leg == "perp" else {}
            return {"lastUpdateId": 1, **stamps, "bids": bids, "asks": asks}
        bounds = self.number("startTime", 0), self.number("endTime", inf)
        size = self.limit(100 if endpoint == "fundingRate" else 500, 1000)
        page = slice(size) if "startTime" in self.query else slice(-size, None)
        if endpoint == "fundingRate":
            rows = self.settlements(*bounds)[page]
            return [{"symbol": symbol, "fundingTime": t, "fundingRate": r} for t, r in rows]
        step = parse_duration(self.query["interval"])
        rows = self.candles(step, *bounds)[page]
        if self.series == "mark":
            rows[:, 5:] = 0
        return [
            [int(t), *texts(bar), int(t) + step - 1, "0", 60, repr(bought), "0", "0"]
            for t, *bar, bought in rows.tolist()
        ]

    def market(self, name, history, leg):
        idle = "BREAK" if leg == "spot" else "SETTLING"
        step = "0.0001" if leg == "spot" else "0.001"
        lot = {"filterType": "LOT_SIZE", "minQty": step, "maxQty": "9000", "stepSize": step}
        row = {
            "symbol": f"{name}USDT",
            "status": idle if leg in history.inactive else "TRADING",
            "baseAsset": name,
            "quoteAsset": "USDT",
        }
        if leg == "spot":
            return row | {"filters": [lot, {"filterType": "NOTIONAL", "minNotional": "5"}]}
        return row | {
            "contractType": "PERPETUAL",
            "deliveryDate": 4133404800000,
            "marginAsset": "USDT",
            "filters": [lot, {"filterType": "MIN_NOTIONAL", "notional": "20"}],
        }
