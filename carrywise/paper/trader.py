"""Book one bar, in one transaction, with the backtest's own strategy and account."""

import inspect
import json
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from carrywise.backtests.engine import loop as engine
from carrywise.backtests.engine import step
from carrywise.backtests.engine.ledger import ledger_columns
from carrywise.backtests.engine.step import Bar, Carry, Fill, Order, State, Terms
from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.jit import compiled
from carrywise.paper.journal.database import Journal, Progress
from carrywise.paper.notices import Listener, Notice, describe_band, describe_bar
from carrywise.paper.setup import Setup
from carrywise.strategy.estimation.schedule import Memo
from carrywise.strategy.policies.base import make_plan
from carrywise.strategy.policies.context import Context
from carrywise.strategy.policies.impact_report import describe_impact
from carrywise.tables import number, show_coins
from carrywise.units import show_time

# The step's parts, compiled one by one so that they are cached and live fills fit in between.
accrue, target, trade, displacement = (
    compiled(inspect.unwrap(part))
    for part in (step.accrue, step.target, step.trade, step.displacement)
)
read_bar = inspect.unwrap(engine.read_bar)


class Decision(NamedTuple):
    """The strategy's answer at one close."""

    low: float
    high: float
    pace: float
    shift: float
    signals: dict[str, float]
    reason: str


class Trade(NamedTuple):
    """What came of an order."""

    state: State
    fill: Fill
    outcome: str  # in words
    record: dict[str, float] | None = None  # a row of `fills`


class Trader:
    """Books bars as a backtest does. A live run overrides how it decides and fills."""

    def __init__(self, journal: Journal, setup: Setup, tell: Listener) -> None:
        self.journal, self.setup, self.tell = journal, setup, tell
        self._memo: Memo = {}
        self._notices: list[Notice] = []
        self._warned: set[str] = set()
        self._fitted: set[int] = set()
        if journal.start is not None:
            self.start, self.now = journal.start, journal.progress()

    def begin(self, market: Market, assumptions: list[str], warnings: list[str]) -> None:
        """Store the settings and the history, and book the last bar as the ledger's first row."""
        journal, account, held = self.journal, self.setup.account, float(self.setup.position)
        self.start, capital = int(market.time[-1]), account.capital
        tape = engine.make_tape(market[-1:], account)
        token = float(tape.token[0])
        if held * token >= capital / (1 + account.maintenance_margin):
            raise InputError(
                f"--position {held:g} is worth {held * token:,.0f}, which leaves no margin in a "
                f"capital of {capital:,.0f}. Set --capital to the equity of both legs together."
            )
        if held * token > capital * account.limit:
            warnings = [*warnings, "--position is above the exposure limit, and will be cut to it."]
        state = State(capital, held, held)
        self.now = Progress(self.start, *state, token=token, peak=capital)
        context = self._context(market)
        decision = self._ask(context)
        with journal.transaction():
            self._store(context, assumptions, warnings)
            journal.add_bars(market)
            paid = zip(
                market.settlement_time.tolist(), market.settlement_rate.tolist(), strict=True
            )
            journal.db.executemany("REPLACE INTO settlements (time, rate) VALUES (?, ?)", paid)
            carry = Carry(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False)
            done = Trade(state, Fill(0.0, 0.0, 0.0, 0.0, 0.0, 0.0), "first bar, no trade")
            self._record(context, tape, decision, carry, done)
        self._flush()

    def adopt(self, market: Market, changes: list[str], assumptions: list[str]) -> None:
        """Take up changed settings, and what has been added to a series, from the next bar on."""
        with self.journal.transaction():
            if changes:
                warnings = self.journal.about()["warnings"]
                self._store(self._context(market), assumptions, warnings)
                self.note(self.now.time, "adopted", "; ".join(changes))
                self.now = self.now._replace(finished=False)
                self.journal.save(self.now)
            else:
                self.setup.store_series(self.journal)
        self._flush()

    def book(self, market: Market, closing: bool, late: Iterable[tuple[int, float]] = ()) -> None:
        """Book the last bar of `market`, and the `late` settlements that belong to earlier bars."""
        account, time = self.setup.account, int(market.time[-1])
        context = self._context(market)
        terms = engine.make_terms(account, context.costs(context.refits[0]), market.dt)
        two = market[-2:]
        tape = engine.make_tape(two, account)
        bar = read_bar(tape, 1, closing)._replace(last_token=self.now.token)
        with self.journal.transaction():
            decision = self._decide(context)
            state, carry = accrue(self.now.account, bar, terms)
            self.journal.add_bars(last := two[1:])
            for hour, rate in zip(last.settlement_time, last.settlement_rate, strict=True):
                self._settle(int(hour), rate, time, self.now.short, bar.mark, carry.liquidated)
            overdue = sum(self._settle_late(hour, rate, time) for hour, rate in late)
            state = state._replace(equity=state.equity + overdue)
            carry = carry._replace(funding=carry.funding + overdue)
            if carry.liquidated:
                lost = f"the venue closed the short at a mark of {bar.mark_high:,.6g}"
                self.note(time, "liquidated", f"{lost}, for a loss of {-carry.liquidation:,.2f}")
            self.now = self.now._replace(time=time)
            done = self._fill(state, bar, self._order(decision, terms), terms)
            self._record(context, engine.Tape._make(c[1:] for c in tape), decision, carry, done)
        self._flush()

    def note(self, time: int, kind: str, message: str) -> None:
        """Record an event, to be told once the transaction is stored."""
        self.journal.add_event(time, kind, message)
        self._notices.append(Notice(time, kind, message))

    def _flush(self) -> None:
        notices, self._notices = self._notices, []
        for notice in notices:
            self.tell(notice)

    def _store(self, context: Context, assumptions: list[str], warnings: list[str]) -> None:
        notes = {"assumptions": assumptions, "warnings": warnings}
        impact, doubts = describe_impact(context)
        for kind, lines in (
            ("assuming", [*assumptions, *impact]),
            ("warning", [*warnings, *doubts]),
        ):
            self._notices += [Notice(self.now.time, kind, line) for line in lines]
        self.setup.store(self.journal, self.now.time, context.market, notes)
        self.setup.store_series(self.journal)

    def _context(self, market: Market) -> Context:
        context = Context(market, self.setup.account, self.start, len(market) - 1, self._memo)
        for date in self._memo.keys() - {context.refits[0].time}:
            del self._memo[date]
        return context

    def _decide(self, context: Context) -> Decision:
        return self._ask(context)

    def _ask(self, context: Context) -> Decision:
        plan = make_plan(self.setup.strategy, context)
        for date in plan.fits.keys() - self._fitted:
            fit = {key: float(value) for key, value in plan.fits[date].items()}
            row = {"time": int(date), "parameters": _json(fit)}
            self.journal.insert("fits", row, replace=True)
        for warning in plan.warnings:
            known = "SELECT 1 FROM events WHERE kind = 'warning' AND message = ?"
            if warning not in self._warned and not self.journal.row(known, warning):
                self.note(int(context.market.time[-1]), "warning", warning)
        self._fitted, self._warned = set(plan.fits), set(plan.warnings)
        low, high, pace, shift = (float(c[0]) for c in (plan.low, plan.high, plan.pace, plan.shift))
        signals = {name: float(values[0]) for name, values in plan.signals.items()}
        return Decision(low, high, pace, shift, signals, describe_band(low, high, signals))

    def _order(self, decision: Decision, terms: Terms) -> Order:
        """The band decided `delay` bars ago. It is read back, and so outlives a restart."""
        band = decision[:4]
        if delay := self.setup.account.delay:
            query = "SELECT low, high, pace, shift FROM decisions WHERE time = ?"
            band = self.journal.row(query, self.now.time - delay * self.setup.interval)
        if band is None:
            return engine.NO_ORDER
        low, high, pace, shift = band
        return Order(low, high, float(-np.expm1(-pace * terms.dt)), shift)

    def _fill(self, state: State, bar: Bar, order: Order, terms: Terms) -> Trade:
        after, fill = trade(state, bar, target(state, bar, order, terms), terms)
        self.now = self.now._replace(finished=bar.closing)
        if not (coins := after.position - state.position):
            return Trade(after, fill, "stale bar, no trade" if bar.stale else "no trade")
        shorted = after.short - state.short
        record = {
            "filled_at": self.now.time,
            "wanted": coins,
            "spot_price": bar.token - fill.spot_slippage / coins,
            "perp_price": bar.perp + fill.perp_slippage / shorted if shorted else bar.perp,
            "spot_mid": bar.token,
            "perp_mid": bar.perp,
            "spot_cost": -fill.spot_slippage,
            "perp_cost": -fill.perp_slippage,
            "spread": 0.0,
            "drift": 0.0,
        }
        return self._filled(state, after, fill, fill, record)

    def _filled(
        self, before: State, after: State, fill: Fill, modelled: Fill, record: dict[str, float]
    ) -> Trade:
        coins, fees = after.position - before.position, -fill.spot_fee - fill.perp_fee
        record = record | {
            "time": self.now.time,
            "coins": coins,
            "perp_coins": after.short - before.short,
            "spot_expected": -modelled.spot_slippage,
            "perp_expected": -modelled.perp_slippage,
            "fees": fees,
        }
        cost = number(record["spot_cost"] + record["perp_cost"], ",.2f")
        expected = number(record["spot_expected"] + record["perp_expected"], ",.2f")
        outcome = (
            f"{'bought' if coins > 0 else 'sold'} {show_coins(abs(coins))}, "
            f"fees {number(fees, ',.2f')}, slippage {cost} (expected {expected})"
        )
        return Trade(after, fill, outcome, record)

    def _settle(
        self, hour: int, rate: float, booked: int, short: float, mark: float, liquidated: bool
    ) -> float:
        payment = short * (mark * rate)
        payment = min(payment, 0.0) if liquidated else payment
        row = {"time": hour, "rate": rate, "booked": booked, "payment": payment}
        self.journal.insert("settlements", row)
        return payment

    def _settle_late(self, hour: int, rate: float, booked: int) -> float:
        """Pay a settlement on the position that was held at its own time."""
        if hour <= self.start:
            self.journal.insert("settlements", {"time": hour, "rate": rate})
            return 0.0
        (short,) = self.journal.row(
            "SELECT short FROM ledger WHERE time < ? ORDER BY time DESC", hour
        )
        query = "SELECT mark, liquidated FROM ledger JOIN bars USING (time) WHERE time >= ?"
        payment = self._settle(
            hour, rate, booked, short, *self.journal.row(f"{query} ORDER BY time", hour)
        )
        self.note(
            booked, "funding", f"the settlement of {show_time(hour)} came late: {payment:+,.2f}"
        )
        return payment

    def _record(
        self, context: Context, tape: engine.Tape, decision: Decision, carry: Carry, done: Trade
    ) -> None:
        """Write the ledger's row, the decision, the fill and the state."""
        journal, state, fill, time = self.journal, done.state, done.fill, self.now.time
        costs = context.costs(context.refits[0])
        terms = engine.make_terms(context.account, costs, context.market.dt)
        recorded = {
            **state._asdict(),
            **{f"pnl_{source}": flow for source, flow in carry._asdict().items()},
            "pnl_impact": carry.impact + fill.impact,
            "displacement": displacement(state, terms),
            "liquidated": carry.liquidated,
            "fee_spot": fill.spot_fee,
            "fee_perp": fill.perp_fee,
            "slippage_spot": fill.spot_slippage,
            "slippage_perp": fill.perp_slippage,
            "traded": fill.traded,
        }
        columns = ledger_columns(
            {key: np.array([recorded[key]], dtype=np.float64) for key in engine.RECORDED},
            tape,
            np.array([decision.low]),
            np.array([decision.high]),
            context.account,
            costs.spot_mu / costs.mu if costs.mu else 0.0,
        )
        row = {key: column.item() for key, column in columns.items()}
        journal.insert("ledger", {"time": time, **row})
        reason = f"{decision.reason}; {done.outcome}"
        said = {"time": time, "signals": _json(decision.signals), "reason": reason}
        journal.insert("decisions", decision._asdict() | said)
        if done.record:
            journal.insert("fills", done.record)
        peak = max(self.now.peak, state.equity)
        self.now = self.now._replace(**state._asdict(), token=row["token"], peak=peak)
        journal.save(self.now)
        self._notices.append(
            Notice(time, "trade" if done.record else "bar", describe_bar(row, reason))
        )


def _json(figures: dict[str, float]) -> str:
    return json.dumps({k: v if math.isfinite(v) else None for k, v in figures.items()})
