"""Each venue's endpoints, with its own paging rules and the shape of its answers."""

from math import inf

from carrywise.units import DAY, MINUTE, parse_duration


class Rejected(Exception):
    """Carries the status and body of an error."""


class Wire:
    """Answers one request. `query` is the query string, or the JSON body."""

    thousands = "{multiple}{coin}"  # the name of a contract on many coins
    unknown_symbol = (500, None)

    def __init__(self, server, query):
        self.server, self.query, self.now = server, query, server.now()

    @classmethod
    def name(cls):
        return cls.__name__.lower()

    def number(self, key, default):
        return int(self.query[key]) if key in self.query else default

    def limit(self, default, most):
        return min(self.number("limit", default), most, self.server.page_cap)

    def listed(self, leg):
        """Each market's base name, history and coins per quoted price."""
        coins = {key: history for key, history in self.server.coins.items() if ":" not in key}
        for key, history in self.server.coins.items():
            if key.startswith(f"{self.name()}:"):
                coins[key.partition(":")[2]] = history
        for coin, history in coins.items():
            multiple = history.multiple if leg == "perp" and self.thousands else 1
            name = self.thousands.format(multiple=multiple, coin=coin) if multiple > 1 else coin
            if getattr(history, leg) is not None:
                yield name, history, multiple

    def select(self, series, symbol, pattern):
        for name, history, multiple in self.listed("spot" if series == "spot" else "perp"):
            if pattern.format(name) == symbol:
                self.series, self.history, self.multiple = series, history, multiple
                return
        raise Rejected(*self.unknown_symbol)

    def candles(self, interval, low, high):
        if interval != self.history.interval:
            raise Rejected(400, {"code": -1120, "msg": "Invalid interval."})
        rows = self.history.candles(self.series, self.now, low, high)
        rows[:, 1:5] *= self.multiple
        rows[:, 5:] /= self.multiple
        return rows

    def settlements(self, low, high):
        rows = self.history.settlements(self.now, low, high).tolist()
        return [(int(stamp), "" if rate != rate else repr(rate)) for stamp, rate in rows]

    def book(self, depth, contract=1):
        time, *sides = self.history.book(self.series, self.now, depth)
        scale = [self.multiple, 1 / self.multiple / contract]
        return time, *([texts(level) for level in (side * scale).tolist()] for side in sides)


def texts(numbers):
    return [repr(float(number)) for number in numbers]


class Binance(Wire):
    unknown_symbol = (400, {"code": -1121, "msg": "Invalid symbol."})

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
        if endpoint == "depth":
            time, bids, asks = self.book(self.number("limit", 100))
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


class Bybit(Wire):
    thousands = "{coin}{multiple}"
    unknown_symbol = (200, {"retCode": 10001, "retMsg": "params error: symbol invalid"})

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
        if endpoint in ("open-interest", "risk-limit"):
            raise Rejected(404, {"msg": "Not found"})
        if endpoint == "orderbook":
            time, bids, asks = self.book(self.number("limit", 25))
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


class Okx(Wire):
    thousands = ""  # prices are always for one coin, and the contract holds many
    unknown_symbol = (200, {"code": "51001", "data": [], "msg": "Instrument ID doesn't exist."})

    def answer(self, path):
        return {"code": "0", "msg": "", "data": self.data(path.rpartition("/")[2])}

    def data(self, endpoint):
        if endpoint == "time":
            return [{"ts": str(self.now)}]
        if endpoint == "instruments":
            leg = "spot" if self.query["instType"] == "SPOT" else "perp"
            return [self.market(name, history, leg) for name, history, _ in self.listed(leg)]
        if "instId" not in self.query or "open-interest" in endpoint:
            raise Rejected(404, {"msg": "Not found"})
        symbol = self.query["instId"]
        swap = symbol.endswith("-SWAP")
        series = "mark" if "mark" in endpoint else "perp" if swap else "spot"
        self.select(series, symbol.removesuffix("-SWAP"), "{}-USDT")
        contract = 0.1 * self.history.multiple if swap else 1
        if endpoint == "funding-rate":
            cap = self.history.funding_cap
            return [{"instId": symbol, "maxFundingRate": repr(cap), "minFundingRate": repr(-cap)}]
        if endpoint in ("books", "books-full"):
            time, *sides = self.book(self.number("sz", 1), contract)
            bids, asks = ([[*level, "0", "1"] for level in side] for side in sides)
            return [{"asks": asks, "bids": bids, "ts": str(time)}]
        low, high = self.number("before", -1) + 1, self.number("after", inf) - 1
        if endpoint == "funding-rate-history":
            rows = self.settlements(max(low, self.now - self.server.okx_funding_kept), high)
            return [
                {"instId": symbol, "fundingTime": str(t), "realizedRate": r, "fundingRate": "0.009"}
                for t, r in rows[::-1][: self.limit(400, 400)]
            ]
        step = parse_duration(self.query["bar"].removesuffix("utc"))
        if not endpoint.startswith("history"):
            low = max(low, (self.now // step - 1439) * step)
        rows = self.candles(step, low, high)[::-1][
            : self.limit(100, 100 if series == "mark" else 300)
        ]
        page = []
        for time, *prices, volume, _ in rows.tolist():
            turnover = volume * prices[3]
            sizes = [volume / contract, volume, turnover] if swap else [volume, turnover, turnover]
            finished = str(int(time + step <= self.now))
            page.append([str(int(time)), *texts(prices + sizes * (series != "mark")), finished])
        return page

    def market(self, name, history, leg):
        state = "suspend" if leg in history.inactive else "live"
        if leg == "spot":
            row = {
                "instId": f"{name}-USDT",
                "instType": "SPOT",
                "baseCcy": name,
                "quoteCcy": "USDT",
            }
            return row | {"lotSz": "0.000001", "minSz": "0.0001", "state": state}
        row = {"instId": f"{name}-USDT-SWAP", "instType": "SWAP", "uly": f"{name}-USDT"}
        sizes = {"ctVal": repr(0.1 * history.multiple), "lotSz": "0.01", "minSz": "0.01"}
        return row | sizes | {"settleCcy": "USDT", "state": state}


class Hyperliquid(Wire):
    thousands = "k{coin}"

    def answer(self, path):
        kind = self.query["type"]
        spot_names = [name for name, *_ in self.listed("spot")]
        if kind == "exchangeStatus":
            return {"time": self.now}
        if kind == "metaAndAssetCtxs":
            universe = [{"name": name, "szDecimals": 4} for name, *_ in self.listed("perp")]
            return [{"universe": universe}, [{"markPx": "2000.0"} for _ in universe]]
        if kind.startswith("spotMeta"):
            bridged = [f"U{n}" if n in ("BTC", "ETH", "SOL") else n for n in spot_names]
            tokens = [
                {"name": n, "szDecimals": 4, "index": i} for i, n in enumerate(["USDC", *bridged])
            ]
            pairs = [
                {"name": f"@{i}", "tokens": [i + 1, 0], "index": i} for i in range(len(bridged))
            ]
            meta = {"tokens": tokens, "universe": pairs}
            return meta if kind == "spotMeta" else [meta, [{"midPx": "2000.0"} for _ in pairs]]
        request = self.query.get("req", self.query)
        coin = request["coin"]
        if coin.startswith("@"):
            self.select("spot", spot_names[int(coin[1:])], "{}")
        else:
            self.select("perp", coin, "{}")
        if kind == "l2Book":
            time, *sides = self.book(20)
            levels = [[{"px": px, "sz": sz, "n": 1} for px, sz in side] for side in sides]
            return {"coin": coin, "time": time, "levels": levels}
        low, high = request["startTime"], request.get("endTime", inf)
        if kind == "fundingHistory":
            rows = self.settlements(low, high)[: self.limit(500, 500)]
            return [{"coin": coin, "fundingRate": r, "premium": "0.0", "time": t} for t, r in rows]
        step = parse_duration(request["interval"])
        oldest = (self.now // step - self.server.hyperliquid_bars_kept + 1) * step
        rows = self.candles(step, max(low // step * step, oldest), high)[: self.limit(5000, 5000)]
        return [
            {"t": int(t), "T": int(t) + step - 1, "s": coin, "i": request["interval"], "n": 60}
            | dict(zip("ohlcv", texts(bar), strict=True))
            for t, *bar, _ in rows.tolist()
        ]


def find_wire(path):
    """The venue that a path belongs to. No two venues share one."""
    prefixes = {"/api/v3/": Binance, "/fapi/v1/": Binance, "/v5/": Bybit, "/api/v5/": Okx}
    for prefix, wire in {**prefixes, "/info": Hyperliquid}.items():
        if path.startswith(prefix):
            return wire
    raise Rejected(404, {"msg": "Not found"})
