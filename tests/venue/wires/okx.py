from math import inf

from carrywise.units import HOUR, parse_duration
from tests.venue.wires.base import Wire, texts


class Okx(Wire):
    thousands = ""  # prices are always for one coin, and the contract holds many
    unknown_symbol = (200, {"code": "51001", "data": [], "msg": "Instrument ID doesn't exist."})
    busy = (200, {"code": "50013", "msg": "Systems are busy.", "data": []})
    no_rows = (200, {"code": "0", "data": []})

    def answer(self, path):
        return {"code": "0", "msg": "", "data": self.data(path.rpartition("/")[2])}

    def data(self, endpoint):
        if endpoint == "time":
            return [{"ts": str(self.now)}]
        if endpoint == "instruments":
            if not (leg := {"SPOT": "spot", "SWAP": "perp"}.get(self.query["instType"])):
                return []
            return [self.market(name, history, leg) for name, history, _ in self.listed(leg)]
        symbol = self.query.get("instId") or f"{self.query['instFamily']}-SWAP"
        swap = symbol.endswith("-SWAP")
        series = "mark" if "mark" in endpoint else "perp" if swap else "spot"
        self.select(series, symbol.removesuffix("-SWAP"), "{}-USDT")
        contract = 0.1 * self.history.multiple if swap else 1
        if endpoint == "ticker":
            coins, money = self.turnover()
            sizes = {"vol24h": repr(coins / contract), "volCcy24h": repr(coins)}
            return [{"instType": "SWAP", "instId": symbol, "last": repr(money / coins), **sizes}]
        if endpoint == "funding-rate":
            cap = self.history.funding_cap
            return [{"instId": symbol, "maxFundingRate": repr(cap), "minFundingRate": repr(-cap)}]
        if endpoint == "position-tiers":  # by the number of contracts
            worth = contract * float(self.history.candles("perp", self.now, 0, inf)[-1, 1])
            return [
                {"minSz": repr(start / worth), "maxSz": repr(end / worth), "mmr": repr(rate)}
                for start, end, rate in self.tiers()
            ]
        if endpoint == "open-interest-history":
            low = max(self.number("begin", 0) + 1, self.now - 1440 * HOUR)
            rows = self.open_interest(low, self.number("end", inf) - 1)[::-1]
            return [
                [str(time), *texts([size / contract, size, size * 2000])]
                for time, size in rows[: self.limit(100, 100)]
            ]
        if endpoint in ("books", "books-full"):
            depth = min(self.number("sz", 1), 400 if endpoint == "books" else 5000)
            time, *sides = self.book(depth, contract)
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
