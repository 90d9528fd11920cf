"""A live bar's trades: what the engine wants, as far as the books allow, at the books' prices."""

from collections.abc import Sequence

import numpy as np

from carrywise.backtests.engine.book import phases
from carrywise.backtests.engine.book.state import BY_COIN, BookArrays, BookState, Records
from carrywise.paper.live.fills import Desk, Execution, Order, Sweep, execute, sweep
from carrywise.paper.trading import rows
from carrywise.paper.trading.rows import NO_TRADE, Outcome
from carrywise.paper.trading.trader import aim
from carrywise.tables import percent, show_coins
from carrywise.units import Floats


def trade_on_books(
    arrays: BookArrays,
    state: BookState,
    orders: Records | None,
    desks: Sequence[Desk | None],
    owed: Sequence[float],
) -> tuple[list[Outcome], list[float], bool]:
    """Trade the markets that have a desk.

    Gives each one's outcome, what it is then owed, and whether every market could fill in full.
    """
    pairs, before = state.pairs, state.pairs.copy()
    held, hedged = before["position"], before["position"] == before["short"]
    desks = _with_shared_spot(desks, arrays.groups[BY_COIN].tolist())
    has_desk = np.array([desk is not None for desk in desks])
    # Pace the position that was wanted, or orders below the minimum would never add up.
    paced = hedged & has_desk
    pairs["position"][paced] = pairs["short"][paced] = np.maximum(held + owed, 0.0)[paced]
    aim(arrays, state, orders)
    pairs["position"], pairs["short"] = held, before["short"]
    wanted = np.where(has_desk, pairs["wanted"], held)

    done = _execute(arrays, before, wanted, desks)
    change = (np.array([each.position for each in done]) - held) * pairs["price"]
    over = held @ pairs["price"] + change.sum() - state.fund["budget"][0]
    if over > 0 and (bought := change[change > 0].sum()) and any(each.thin for each in done):
        # A sale that did not fill cannot pay for a purchase.
        affordable = held + change / pairs["price"] * max(1 - over / bought, 0.0)
        cut = _execute(arrays, before, np.where(change > 0, affordable, wanted), desks)
        done = [Execution(c.position, d.thin or c != d) for c, d in zip(cut, done, strict=True)]
    pairs["wanted"] = [each.position for each in done]
    phases.trade(arrays, state, 1)

    outcomes, left = _reprice(arrays, state, before, wanted, desks), list(owed)
    for market, desk in enumerate(desks):
        if desk is not None:
            (position, thin), aimed = done[market], float(wanted[market])
            left[market] = aimed - position if aimed and hedged[market] and not thin else 0.0
            words = [outcomes[market].words, *_remarks(desk, aimed, position, thin)]
            outcomes[market] = outcomes[market]._replace(words="; ".join(words))
    return outcomes, left, bool(has_desk.all()) and not any(each.thin for each in done)


def _with_shared_spot(desks: Sequence[Desk | None], coins: list[int]) -> list[Desk | None]:
    """A coin has one spot holding, which trades on the book of its first sound market."""
    first: dict[int, Desk] = {}
    shared: list[Desk | None] = []
    for desk, coin in zip(desks, coins, strict=True):
        if desk is not None:
            lead = first.setdefault(coin, desk)
            books = {**desk.books, "spot": lead.books["spot"]}
            desk = Desk(desk.time, books, {**desk.instruments, "spot": lead.instruments["spot"]})
        shared.append(desk)
    return shared


def _execute(
    arrays: BookArrays, pairs: Records, wanted: Floats, desks: Sequence[Desk | None]
) -> list[Execution]:
    held, coins = pairs["position"].tolist(), arrays.groups[BY_COIN]
    done = [Execution(position, False) for position in held]
    for coin in set(coins.tolist()):
        orders = {
            market: Order(held[market], float(wanted[market]), desk, held[market] == short)
            for market, (desk, short) in enumerate(zip(desks, pairs["short"].tolist(), strict=True))
            if desk is not None and coins[market] == coin
        }
        if orders:
            filled = execute(list(orders.values()), arrays.rules.paired)
            for market, each in zip(orders, filled, strict=True):
                done[market] = each
    return done


def _reprice(
    arrays: BookArrays,
    state: BookState,
    before: Records,
    wanted: Floats,
    desks: Sequence[Desk | None],
) -> list[Outcome]:
    """Replace the fees and the slippage that the engine modelled by those on the books."""
    coins, bars, fund = arrays.groups[BY_COIN], arrays.bars[1], state.fund[0]
    changes = state.pairs["position"] - before["position"]
    spot_coins = rows.spot_coins(changes, coins)
    outcomes, modelled = [Outcome(NO_TRADE)] * len(desks), rows.fills_of(state)
    for market in np.flatnonzero(changes).tolist():
        desk, bar = desks[market], bars[market]
        assert desk is not None
        terms, net = arrays.terms[bar["period"]], spot_coins[coins == coins[market]].sum()
        # The token's book is taken to be the coin's, at the peg.
        bought = spot_coins[market] * bar["token"] / bar["spot"]
        sold = float(state.pairs["short"][market] - before["short"][market])
        spot = sweep(desk.books["spot"], net if bought else 0.0)
        perp = sweep(desk.books["perp"], -sold) if sold else Sweep(*[bar["perp"]] * 3)
        # Equity is marked at the close, so slippage runs from there, and includes any drift.
        paid = modelled[market]._replace(
            fee_spot=-terms["spot_fee"] * abs(bought) * spot.price,
            fee_perp=-terms["perp_fee"] * abs(sold) * perp.price,
            slippage_spot=bought * (bar["spot"] - spot.price),
            slippage_perp=sold * (perp.price - bar["perp"]),
        )
        state.flows[market, phases.FIRST_FILL :] = paid
        extra = sum(paid) - sum(modelled[market])
        fund["equity"] += extra
        fund["forced_cost"] -= extra * fund["forced_sale"] / (abs(changes) @ state.pairs["price"])
        row = {
            "filled_at": desk.time,
            "wanted": wanted[market] - before["position"][market],
            "spot_coins": spot_coins[market],
            "spot_price": spot.price,
            "perp_price": perp.price,
            "spot_mid": spot.mid,
            "perp_mid": perp.mid,
            "spot_cost": bought * (spot.price - spot.mid),
            "perp_cost": sold * (perp.mid - perp.price),
            "spread": bought * (spot.touch - spot.mid) + sold * (perp.mid - perp.touch),
            "drift": bought * (spot.mid - bar["spot"]) + sold * (bar["perp"] - perp.mid),
        }
        pair = state.pairs[market]
        outcomes[market] = rows.filled(before[market], pair, paid, modelled[market], row)
    return outcomes


def _remarks(desk: Desk, wanted: float, position: float, thin: bool) -> list[str]:
    if not thin:
        small = wanted and not position
        return [f"{show_coins(wanted)} is below the minimum order"] if small else []
    return [
        f"thin book, {show_coins(abs(wanted - position))} unfilled",
        *(
            f"the {leg} book ends early, {percent(book.reach)} from the mid"
            for leg, book in desk.books.items()
            if book.ends_early
        ),
    ]
