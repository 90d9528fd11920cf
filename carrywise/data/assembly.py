"""Put markets together as a book: one grid, one quote currency, and one spot price for a coin."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from carrywise.data.book import Book, Group, Member
from carrywise.data.market import Market, read_only
from carrywise.errors import InputError, suggest
from carrywise.tables import percent
from carrywise.units import Floats, show_duration, show_time

DOLLARS = frozenset({"USD", "USDT", "USDC", "BUSD", "FDUSD", "TUSD", "USDE", "DAI", "USDH"})
# Two spot prices of a coin: the usual gap at which they are doubted, and at which they are refused.
_DOUBTFUL, _DIFFERENT = 0.0005, 0.005
# They are also refused if they are this far apart in this share of the bars.
_FAR, _OFTEN = 0.05, 0.01


def assemble(
    name: str,
    members: Sequence[Member],
    venues: Mapping[str, Group] | None = None,
    coins: Mapping[str, Group] | None = None,
) -> Book:
    """A book of these markets. An empty `venue` or `coin` is taken from the data."""
    if not members:
        raise InputError(f"{name} has no market. Add a [[market]] with a name and its data.")
    for same, count in Counter(member.name.casefold() for member in members).items():
        if count > 1 or same == "time":
            twin = next(m.name for m in members if m.name.casefold() == same)
            problem = f"{count} markets have" if count > 1 else "A column of the results has"
            raise InputError(f"{problem} the name '{twin}'. Give each market a `name` of its own.")
    notes, doubts = _check_quotes(members), []
    _check_grid(members)
    members = _group(members, notes)
    members, venues = _one_spelling(members, "venue", venues or {})
    members, coins = _one_spelling(members, "coin", coins or {})
    for kind, groups in (("venue", venues), ("coin", coins)):
        known = {getattr(member, kind) for member in members}
        for group in groups.keys() - known:
            raise InputError(
                f"No market has the {kind} in [{kind}.{group}]. {suggest(group, known)}"
            )
    members = _share_spot(members, doubts)
    first = min(int(member.market.time[0]) for member in members)
    last = max(int(member.market.time[-1]) for member in members)
    interval = members[0].market.interval
    time = read_only(np.arange(first, last + 1, interval, dtype=np.int64))
    return Book(name, interval, time, tuple(members), venues, coins, (*notes,), (*doubts,))


def _check_quotes(members: Sequence[Member]) -> list[str]:
    quotes = {m.market.quote.upper(): m.name for m in members if m.market.quote}
    if len(quotes) < 2:
        return []
    if quotes.keys() <= DOLLARS:
        return [f"Prices in {' and '.join(quotes)} are taken at par with each other."]
    each = ", ".join(f"{name} in {quote}" for quote, name in quotes.items())
    raise InputError(
        f"A book has one quote currency, but its markets have several: {each}. Point their `data` "
        "at markets in one currency."
    )


def _check_grid(members: Sequence[Member]) -> None:
    first = members[0]
    for member in members[1:]:
        one, other = first.market, member.market
        if other.interval != one.interval:
            raise InputError(
                f"Market '{member.name}' has bars of {show_duration(other.interval)}, and "
                f"'{first.name}' of {show_duration(one.interval)}. Give `data` with one length "
                "of bar."
            )
        if offset := (other.time[0] - one.time[0]) % one.interval:
            raise InputError(
                f"The bars of market '{member.name}' close {show_duration(offset)} after those of "
                f"'{first.name}'. Check the time zone of its `data`."
            )
    in_order = sorted(members, key=lambda member: member.market.time[0])
    reaching = in_order[0]
    for member in in_order[1:]:
        if member.market.time[0] >= reaching.market.time[-1]:
            raise InputError(
                f"Market '{member.name}' begins on {show_time(member.market.time[0])}, and "
                f"'{reaching.name}' ends on {show_time(reaching.market.time[-1])}, so they have no "
                "time in common. Give `data` that overlaps."
            )
        reaching = max(reaching, member, key=lambda each: each.market.time[-1])


def _group(members: Sequence[Member], notes: list[str]) -> list[Member]:
    """Fill in venues and coins. Markets whose spot prices agree hold the same coin."""
    coins = [member.coin or member.market.coin or "" for member in members]
    for index, member in enumerate(members):
        if coins[index]:
            continue
        coins[index] = member.name
        for other, coin in zip(members, coins, strict=True):
            gaps = _spot_gaps(member.market, other.market) if coin and other is not member else []
            if len(gaps) and np.median(gaps) <= _DOUBTFUL and not _disagree(np.asarray(gaps)):
                coins[index] = coin
                notes.append(f"{member.name} holds the coin of {other.name}, by its spot prices.")
                break
    return [
        replace(member, coin=coin, venue=member.venue or member.market.venue or member.name)
        for member, coin in zip(members, coins, strict=True)
    ]


def _one_spelling(
    members: Sequence[Member], kind: str, groups: Mapping[str, Group]
) -> tuple[list[Member], dict[str, Group]]:
    """eth and ETH are one coin, and Bybit and bybit one venue. The first spelling is kept."""
    first = {getattr(each, kind).casefold(): getattr(each, kind) for each in reversed(members)}
    spelt = {first.get(name.casefold(), name): group for name, group in groups.items()}
    if len(spelt) < len(groups):
        raise InputError(f"Two [{kind}.NAME] tables differ only in letter case. Keep one.")
    named = [replace(each, **{kind: first[getattr(each, kind).casefold()]}) for each in members]
    return named, spelt


def _common(one: Market, other: Market) -> tuple[slice, slice]:
    since, until = max(one.time[0], other.time[0]), min(one.time[-1], other.time[-1]) + 1
    until = max(since, until)
    return slice(one.row(since), one.row(until)), slice(other.row(since), other.row(until))


def _spot_gaps(one: Market, other: Market) -> Floats:
    mine, theirs = _common(one, other)
    good = ~(one.stale[mine] | other.stale[theirs])
    return np.abs(np.log(one.spot[mine][good] / other.spot[theirs][good]))


def _disagree(gaps: Floats) -> bool:
    return bool(np.median(gaps) > _DIFFERENT or np.mean(gaps > _FAR) > _OFTEN)


def _share_spot(members: Sequence[Member], doubts: list[str]) -> list[Member]:
    """Give each market the spot price of its coin's first market, wherever that has one."""
    shared: list[Member] = []
    for member in members:
        market, spot = member.market, member.market.spot.copy()
        for earlier in (each for each in reversed(shared) if each.coin == member.coin):
            if len(gaps := _spot_gaps(market, earlier.market)):
                apart = (
                    f"The spot prices of '{member.name}' and '{earlier.name}', which both have the "
                    f"`coin` {member.coin}, are usually {percent(float(np.median(gaps)))} apart"
                )
                if _disagree(gaps):
                    raise InputError(
                        f"{apart}, and up to {percent(float(np.expm1(gaps.max())), 0)}, so they "
                        "disagree. Check the coin, the unit and the time zone of their `data`, or "
                        "give them different coins."
                    )
                if np.median(gaps) > _DOUBTFUL:
                    doubts.append(
                        f"{apart}. The first market's is used, so that gap counts as basis, and "
                        "may flatter a strategy that trades on it."
                    )
            mine, theirs = _common(market, earlier.market)
            spot[mine] = earlier.market.spot[theirs]
        if not np.array_equal(spot, market.spot):
            member = replace(member, market=replace(market, spot=spot))
        shared.append(member)
    return shared
