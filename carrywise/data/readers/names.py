"""What the names of columns and files mean."""

import re
import unicodedata
from typing import NamedTuple

_ROLES = {
    "spot": {"spot"},
    "perp": {"perp", "perps", "perpetual", "perpetuals", "future", "futures", "fut", "swap"},
    "mark": {"mark"},
}
_TIME = {"time", "timestamp", "date", "datetime", "ts", "unix", "epoch", "day", "dt"}
_TIME |= {"datum", "zeit", "fecha", "日期", "时间", "дата"}
_RATE = {"funding", "rate", "fr"}
_QUOTE = {"quote", "usd", "usdt", "usdc", "busd", "notional", "turnover", "volumeto"}
_SYMBOL = {"symbol", "contracts", "contract", "pair", "ticker", "instrument", "inst", "coin"}
# A column with one of these words is never a leg's own price, nor a settled rate.
_OTHER = {"index", "premium", "oracle", "next", "predicted", "estimated", "basis", "interval"}
_OTHER |= {"annual", "annualized", "annualised", "apr", "apy", "cumulative", "cum", "interest"}
_OTHER |= {"return", "returns", "change", "prev", "previous", "bid", "ask", "vwap", "sell", "ma"}
_OTHER |= {"open", "low", "adj", "fee", "pnl"}
_LETTERS = {"t": "time", "o": "open", "h": "high", "c": "close", "v": "volume"}
_NOT_MARKET = {"index", "premium", "depth", "trades", "metrics", "interest", "ledger", "result"}
_NOT_MARKET |= {"readme", "staking", "apr", "peg", "oi", "openinterest"}
_NOT_COINS = {"price", "prices", "data", "close", "binance", "bybit", "okx", "hyperliquid", "hl"}
_NOT_COINS |= {"kraken", "coinbase", "kucoin", "bitget", "deribit", "dydx", "gate", "um", *_QUOTE}
_MAJOR_COINS = {"btc", "eth", "sol", "xrp", "bnb", "doge", "ada", "avax", "ltc"}
_PAIR = (
    r"(?:1000+|1M(?=[A-Z]{3}))?([A-Z0-9]{1,12}?)(?:1000+)?[-_/ ]?"
    r"(?:USDT|USDC|FDUSD|(?<!BN)BUSD|USD|PERP)"
)
# What is left of camelCase once its letter case is changed. A longer part comes before its prefix.
_PART = re.compile(
    "spot|perp|futures|mark|index|open|high|low|close|last|next|price|px|timestamp|time|start|end"
    "|funding|rate|realized|interval|hours|volume|vol|ccy|quote|base|asset|taker|buy"
)


class Meaning(NamedTuple):
    """A column's role, if it names one, and its field. Of two for one job, the lower rank wins."""

    role: str | None
    field: str
    rank: int = 0


def words(name: str) -> list[str]:
    """The words of a name in any style: openTime, OPEN_TIME, Open time."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    found = []
    for word in re.findall(r"[^\W_]+", spaced.lower()):
        parts = _PART.findall(word)
        found += parts if "".join(parts) == word else [word]
    return found


def is_neutral(column: str) -> bool:
    """Whether a column's name says nothing of what it holds: value, ETH, Schlusskurs."""
    return meaning(column) is None and not set(words(column)) & (_OTHER | {"taker", "buy"})


def meaning(column: str) -> Meaning | None:
    """What a column holds, going by its name."""
    said = set(words(_LETTERS.get(column.lower(), column)))
    role = next((role for role, names in _ROLES.items() if said & names), None)
    said -= _ROLES.get(role or "", set())

    def means(field: str, known: set[str], rank: int = 0) -> Meaning:
        return Meaning(role, field, rank + bool(said - known))

    if (said & _TIME or any(word.endswith("timestamp") for word in said)) and "next" not in said:
        closing = said & {"close", "end"}
        return Meaning(role, "close_time" if closing else "time")
    if said & _SYMBOL and said <= _SYMBOL | {"id", "name"}:
        return Meaning(role, "symbol")
    if "open" in said and "interest" not in said:
        return means("open", {"open", "price"})
    if said & _OTHER:
        return None
    if said & _RATE:
        settled = said & {"realized", "realised", "settled"}
        rank = 0 if settled else 2 if "funding" in said else 4
        return Meaning("funding", "rate", rank + bool(said - _RATE))
    if said & {"taker", "buy"}:
        is_buy = {"taker", "buy"} <= said and not said & _QUOTE
        return means("taker_buy", {"taker", "buy", "base", "asset", "volume"}) if is_buy else None
    if said & {"volume", "vol", "volumefrom"}:
        field = "quote_volume" if said & _QUOTE else "volume"
        return means(field, {"volume", "vol", "base", "asset"} | _QUOTE)
    if "high" in said:
        return means("high", {"high", "price"})
    if said & {"close", "closing", "last"}:
        return means("close", {"close", "closing", "last", "price"})
    if said & {"price", "px", "mid"} or (role and not said):
        return means("close", {"price", "px", "mid"}, rank=2)
    return None


def role_in_name(path: str) -> str | None:
    """The role that a file's name gives it, or else the nearest folder's. "" is none at all."""
    for part in reversed(re.split(r"[\\/]", path)):
        said = set(words(part))
        if said & {"funding", "fundingrates"}:
            return "funding"
        if said & _NOT_MARKET:
            return ""
        if said & _ROLES["mark"]:
            return "mark"
        is_perp = bool(said & _ROLES["perp"] or re.search(r"USD[TC]?\.P\b|USD[TC]PERP", part, re.I))
        if is_perp != ("spot" in said):
            return "perp" if is_perp else "spot"
    return None


def coin_in(text: str) -> str | None:
    """The coin of an exchange's symbol within a text: ETHUSDT, ETH/USDT:USDT, 1000PEPE-USDT."""
    # In lower case only the joined form counts, as prices_usd.csv names no coin.
    text = re.sub(r"[a-z0-9]{2,}usd[tc]", lambda joined: joined[0].upper(), text)
    for match in re.finditer(rf"(?<![A-Za-z0-9]){_PAIR}(?:PERP)?(?![A-Za-z])", text):
        coin = match[1]
        is_word = role_in_name(coin) is not None or coin.lower() in _NOT_COINS
        if not is_word and not re.fullmatch(r"\d+[MHD]?", coin):
            return "BTC" if coin == "XBT" else coin
    return None


def quote_in(text: str) -> str | None:
    """The quote currency of an exchange's symbol within a text: USDT for ETH/USDT:USDT."""
    found = re.search(r"(USDT|USDC|FDUSD|(?<!BN)BUSD|USD)(?:PERP)?(?![A-Z])", text.upper())
    return found[1] if found and coin_in(text) else None


def is_open_interest(name: str) -> bool:
    """Whether a file is named for open interest."""
    return bool(re.search(r"\b(open ?interests?|oi)\b", " ".join(words(name))))


def coins_mentioned(name: str) -> list[str]:
    """The best-known coins among the words of a name, such as binance-eth."""
    return [word.upper() for word in words(name) if word in _MAJOR_COINS]


def printable(text: object) -> str:
    """A name without the characters that a terminal would act on."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(text))
