"""Book a live bar: fill on the order books, keep the limits, and outlive a failing strategy."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from carrywise.adapters.venues.catalogue import Leg
from carrywise.adapters.venues.client import Book
from carrywise.adapters.venues.instruments import Instrument
from carrywise.backtests.engine.loop import NO_ORDER
from carrywise.backtests.engine.step import Bar, Order, State, Terms
from carrywise.data.market import Market
from carrywise.errors import CarrywiseError
from carrywise.paper.journal.database import Journal
from carrywise.paper.live.feed import next_settlement
from carrywise.paper.live.fills import Sweep, execute, least_order
from carrywise.paper.live.guards import Verdict
from carrywise.paper.notices import Listener
from carrywise.paper.setup import Setup
from carrywise.paper.trader import Decision, Trade, Trader, target, trade
from carrywise.strategy.policies.context import Context
from carrywise.tables import show_coins
from carrywise.units import DAY, show_time

FLAT = Order(low=0.0, high=0.0, share=1.0, shift=0.0)
MISSED = "the bar was missed"
UNMARKED = "no mark, so the perp's close stands in"
LONGEST_ENDING = DAY  # how long a run that has closed waits for its last settlement


class Desk(NamedTuple):
    """Sound books to fill on, the time at which they were read, and the lot rules."""

    time: int
    books: Mapping[Leg, Book]
    instruments: Mapping[Leg, Instrument]


class LiveTrader(Trader):
    """A trader that fills only where it is given a desk."""

    _desk: Desk | None
    _faults: str  # in the market
    _failure: str | None  # of the strategy
    _unmarked: bool
    _due: int  # the next settlement

    def __init__(self, journal: Journal, setup: Setup, tell: Listener) -> None:
        super().__init__(journal, setup, tell)
        self._told: set[str] = set()  # the kinds of trouble since it last traded

    def book_live(
        self,
        market: Market,
        bar: Verdict,
        desk: Desk | None,
        late: Iterable[tuple[int, float]],
        unmarked: bool,
    ) -> None:
        """Book the last bar of `market`. With no desk, it was missed or `bar` has faults."""
        self._desk, self._faults, self._failure = desk, "; ".join(bar.faults), None
        self.now = self.now._replace(doubted=bar.doubted)
        self._unmarked, self._due = unmarked, next_settlement(market)
        self.book(market, self.setup.closes(int(market.time[-1])), late)

    def report_trouble(self, time: int, trouble: str) -> None:
        """Record why nothing can be booked for now."""
        with self.journal.transaction():
            self._set_trouble(time, trouble)
            self.journal.save(self.now)
        self._flush()

    def resume(self) -> None:
        """Trade again after a limit closed the position, with drawdown counted afresh."""
        if self.now.halted:
            with self.journal.transaction():
                self.now = self.now._replace(halted=None, peak=self.now.equity)
                self.note(
                    self.now.time, "resumed", f"trading again after {show_time(self.now.time)}"
                )
                self.journal.save(self.now)
            self._flush()

    def _set_trouble(self, time: int, trouble: str | None) -> None:
        self._told.add(trouble_kind(self.now.trouble))
        if not trouble:
            self._told.clear()
            if self.now.trouble:
                self.note(time, "recovered", "trading again")
        elif trouble_kind(trouble) not in self._told:
            self.note(time, "trouble", f"not trading: {trouble}")
        self.now = self.now._replace(trouble=trouble)

    def _decide(self, context: Context) -> Decision:
        try:
            return self._ask(context)
        except CarrywiseError as error:
            self._failure = str(error)
            return Decision(NO_ORDER.low, NO_ORDER.high, 0.0, 0.0, {}, "the strategy failed")

    def _fill(self, state: State, bar: Bar, order: Order, terms: Terms) -> Trade:
        done = self._execute(state, bar, order, terms)
        remarks = [done.outcome, *[UNMARKED] * self._unmarked]
        if self.now.finished and self._awaits_funding():
            self.now = self.now._replace(finished=False)
            remarks.append(f"waiting for the settlement of {show_time(self._due)}")
        return done._replace(outcome="; ".join(remarks))

    def _awaits_funding(self) -> bool:
        """Whether a settlement on the short is due, and still worth waiting for."""
        (last,) = self.journal.row("SELECT max(time) FROM ledger WHERE short > 0")
        if last is None or self._due > (closed := last + self.setup.interval):
            return False
        if self.now.time < closed + LONGEST_ENDING:
            return True
        lost = f"The run ended without the settlement of {show_time(self._due)}, if there was one."
        self.note(self.now.time, "warning", lost)
        return False

    def _execute(self, state: State, bar: Bar, order: Order, terms: Terms) -> Trade:
        desk, limits, time = self._desk, self.setup.limits, self.now.time
        if desk or self._faults:  # a missed bar says nothing of how things stand now
            self._set_trouble(desk.time if desk else time, self._faults or self._failure)
        breach = limits and limits.breach(state, bar, self.now.peak, self.setup.account)
        if breach and not self.now.halted:
            self.now = self.now._replace(halted=breach)
            self.note(time, "limit", f"{breach}. The position is closed until a run with --resume")
        if desk is None:
            after, fill = trade(state, bar, state.position, terms)
            return Trade(after, fill, f"no trade: {self._faults or MISSED}")

        hedged, halted = state.position == state.short, self.now.halted
        instruments = {k: rules for k, rules in desk.instruments.items() if hedged or k == "spot"}
        # Pace the position that was wanted, or orders below the minimum would never add up.
        ideal = max(state.position + self.now.owed, 0.0)
        paced = state._replace(position=ideal, short=ideal) if hedged else state
        wanted = target(paced, bar, FLAT if halted else order, terms)
        position, legs, thin = execute(state.position, wanted, desk.books, instruments)
        self.now = self.now._replace(
            owed=wanted - position if wanted and hedged and not thin else 0.0,
            finished=bar.closing and position < least_order(instruments, bar.spot),
        )
        done = self._pay(
            state,
            bar,
            terms,
            position,
            legs,
            {"filled_at": desk.time, "wanted": wanted - state.position},
        )
        small = wanted and not (position or thin)
        remarks = [
            f"{show_coins(wanted)} is below the minimum order" if small else "",
            f"thin book, {show_coins(abs(wanted - position))} unfilled" if thin else "",
            f"halted, as {halted}" if halted else "",
        ]
        return done._replace(outcome="; ".join(filter(None, [done.outcome, *remarks])))

    def _pay(
        self,
        state: State,
        bar: Bar,
        terms: Terms,
        position: float,
        legs: Mapping[Leg, Sweep],
        record: dict[str, float],
    ) -> Trade:
        """The account's trade, with its slippage and fees taken from the prices on the books."""
        after, modelled = trade(state, bar, position, terms)
        if not legs:
            return Trade(after, modelled, "no trade")
        # The token's book is taken to be the coin's, at the peg.
        bought = (position - state.position) * bar.token / bar.spot
        sold = after.short - state.short
        spot, perp = legs["spot"], legs.get("perp", Sweep(bar.perp, bar.perp, bar.perp))
        # Equity is marked at the close, so slippage runs from there, and includes any drift.
        fill = modelled._replace(
            spot_fee=-terms.spot_fee * abs(bought) * spot.price,
            perp_fee=-terms.perp_fee * abs(sold) * perp.price,
            spot_slippage=bought * (bar.spot - spot.price),
            perp_slippage=sold * (perp.price - bar.perp),
        )
        paid = fill.spot_fee + fill.perp_fee + fill.spot_slippage + fill.perp_slippage + fill.impact
        record = record | {
            "spot_price": spot.price,
            "perp_price": perp.price,
            "spot_mid": spot.mid,
            "perp_mid": perp.mid,
            "spot_cost": bought * (spot.price - spot.mid),
            "perp_cost": sold * (perp.mid - perp.price),
            "spread": bought * (spot.touch - spot.mid) + sold * (perp.mid - perp.touch),
            "drift": bought * (spot.mid - bar.spot) + sold * (bar.perp - perp.mid),
        }
        after = after._replace(equity=state.equity + paid)
        return self._filled(state, after, fill, modelled, record)


def trouble_kind(trouble: str | None) -> str:
    """A fault without its figures, so that one that lasts is told once."""
    return re.sub(r"[-+]?\d[\d,.]*(e[-+]\d+)?", "", (trouble or "").partition(" Try again")[0])
