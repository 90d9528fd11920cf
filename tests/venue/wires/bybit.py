from math import inf

from carrywise.units import DAY, MINUTE
from tests.venue.wires.base import Rejected, Wire, texts


class Bybit(Wire):
    thousands = "{coin}{multiple}"
    unknown_symbol = (200, {"retCode": 10001, "retMsg": "params error: symbol invalid"})
    busy = (200, {"retCode": 10016, "retMsg": "Server error."})
    no_rows = (200, {"retCode": 0, "result": {"list": []}})

    def answer(self, path):
        result = self.result(path.removeprefix("/v5/market/"))
        return {"retCode": 0, "retMsg": "OK", "result": result, "retExtInfo": {}, "time": self.now}

    def result(self, endpoint):
        if endpoint == "time":
            return {"timeSecond": str(self.now // 1000)}
        category = self.query["category"]
        leg = "spot" if category == "spot" else "perp"
        if endpoint == "instruments-info":
            names = [] if "status" in self.query else self.listed(leg)
            return {"category": category, "list": [self.market(n, h, leg) for n, h, _ in names]}
        symbol = self.query["symbol"]
        self.select("mark" if endpoint == "mark-price-kline" else leg, symbol, "{}USDT")
        if endpoint == "tickers":
            row = {"symbol": symbol, "turnover24h": repr(self.turnover()[1])}
            return {"category": category, "list": [row]}
        if endpoint == "open-interest":
            rows = self.open_interest(self.number("startTime", 0), self.number("endTime", inf))
            page = [
                {"openInterest": repr(2 * size), "timestamp": str(time)}  # longs plus shorts
                for time, size in rows[::-1][: self.limit(50, 200)]
            ]
            return {"symbol": symbol, "category": category, "list": page, "nextPageCursor": ""}
        if endpoint == "risk-limit":
            page = [
                {"symbol": symbol, "riskLimitValue": repr(end), "maintenanceMargin": repr(rate)}
                | {"initialMargin": repr(2 * rate), "maxLeverage": repr(0.5 / rate)}
                for _, end, rate in self.tiers()
            ]
            return {"category": category, "list": page}
        if endpoint == "orderbook":
            time, bids, asks = self.book(min(self.number("limit", 25), 1000))
            return {"s": symbol, "b": bids, "a": asks, "ts": time, "u": 1}
        if endpoint == "funding/history":
            if "startTime" in self.query and "endTime" not in self.query:
                raise Rejected(200, {"retCode": 10001, "retMsg": "params error: Time Is Invalid"})
            rows = self.settlements(self.number("startTime", 0), self.number("endTime", inf))
            page = [
                {"symbol": symbol, "fundingRate": rate, "fundingRateTimestamp": str(time)}
                for time, rate in rows[::-1][: self.limit(200, 200)]
            ]
            return {"category": category, "list": page}
        step = DAY if self.query["interval"] == "D" else self.number("interval", 0) * MINUTE
        rows = self.candles(step, self.number("start", 0), self.number("end", inf))
        size = self.limit(200, 1000)
        rows = rows[:size] if "start" in self.query and "end" not in self.query else rows[-size:]
        width = 5 if self.series == "mark" else 7
        page = [[str(int(t)), *texts([*b[:5], b[3] * b[4]])][:width] for t, *b in rows[::-1]]
        return {"symbol": symbol, "category": category, "list": page}

    def market(self, name, history, leg):
        status = "Closed" if leg in history.inactive else "Trading"
        row = {"symbol": f"{name}USDT", "baseCoin": name, "quoteCoin": "USDT", "status": status}
        if leg == "spot":
            lot = {"basePrecision": "0.00001", "minOrderQty": "0.00001", "minOrderAmt": "5"}
            return row | {"lotSizeFilter": lot}
        return row | {
            "contractType": "LinearPerpetual",
            "settleCoin": "USDT",
            "fundingInterval": 480,
            "upperFundingRate": repr(history.funding_cap),
            "lowerFundingRate": repr(-history.funding_cap),
            "lotSizeFilter": {"qtyStep": "0.01", "minOrderQty": "0.01", "minNotionalValue": "5"},
        }
