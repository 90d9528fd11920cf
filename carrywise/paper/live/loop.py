"""The live loop: wait for a close, read the venue, book what is due, and keep trying."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path

from carrywise.adapters.venues.catalogue import Leg, Outage, Refusal
from carrywise.adapters.venues.client import Book, Client
from carrywise.adapters.venues.download import Progress
from carrywise.adapters.venues.fetch import stored_market
from carrywise.data.market import Market
from carrywise.errors import InputError
from carrywise.paper.journal import database as journals
from carrywise.paper.limits import Limits
from carrywise.paper.live.feed import CLOCK_TOLERANCE, KEPT, News, clock_lead, next_settlement
from carrywise.paper.live.fills import lot_step
from carrywise.paper.live.guards import (
    CONFIRM_BARS,
    LEGS,
    Verdict,
    book_faults,
    frozen_books,
    judge_bar,
)
from carrywise.paper.live.trader import Desk, LiveTrader, trouble_kind
from carrywise.paper.notices import Listener, Notice
from carrywise.paper.setup import Setup
from carrywise.paper.stop import Stop
from carrywise.strategy.account import Account
from carrywise.strategy.estimation.schedule import FIT_WINDOW
from carrywise.strategy.policies.base import Strategy
from carrywise.units import DAY, HOUR, MINUTE, SECOND, show_duration, show_time

SETTLE = 3 * SECOND  # after a close, for the venue to publish the bar
# A later fill could be paid funding that was settled before it.
LATEST_FILL = HOUR
MOST_HISTORY = 20_000  # bars, unless the user asks for more
LONGEST_SLEEP = 60.0  # seconds, so that a clock that jumps or a suspend is soon noticed
_FILLS = (
    "Fills walk the visible books, which do not react to them; the lasting impact on the basis "
    "is modelled. The spot book stands in for the staked token's."
)
_NO_MARK = (
    "The venue keeps no mark price, so liquidation is judged on the perp's close, and a spike "
    "within a bar is not seen."
)


@dataclass
class Live:
    """A paper run on a venue. The client's `timing` is its clock and its sleep.

    `history` is how much to fetch for a new journal, in milliseconds. `once` books what is due
    and returns, or raises what stood in the way.
    """

    client: Client
    path: Path
    strategy: Strategy
    account: Account = field(default_factory=Account)
    limits: Limits = field(default_factory=Limits)
    start: int | None = None
    end: int | None = None
    position: float = 0.0
    history: int | None = None
    once: bool = False
    adopt: bool = False
    resume: bool = False
    tell: Listener = lambda notice: None
    progress: Callable[[], AbstractContextManager[Progress | None]] = nullcontext
    stop: Stop = field(default_factory=Stop)

    def run(self) -> None:
        """Trade until `end` or a request to stop."""
        self._books: dict[Leg, Book] = {}
        self._lead = 0
        with journals.locked(self.path):
            carrying_on = journals.exists(self.path)
            if not (carrying_on or self._begin()):
                return
            with journals.reading(self.path) as journal:
                self.market = journal.market(after=journal.progress().time - KEPT)
                setup = self._setup(self.market)
                changes = setup.changes(journal, self.adopt)
                if journal.progress().finished and not changes:
                    return self._say("finished", "this run has ended, so nothing was changed")
            with journals.writing(self.path, durable=True) as journal:
                self.trader = LiveTrader(journal, setup, self.tell)
                self.trader.adopt(self.market, changes, self._assumptions(self.market))
                if carrying_on and not self.once:
                    booked = show_time(self.trader.now.time)
                    self._say("started", f"carrying on from the bar of {booked}")
                if self.resume:
                    self.trader.resume()
                self._trade()

    def _trade(self) -> None:
        while not (self.stop.requested or self.trader.now.finished):
            last, now = self.trader.now.time, self._now()
            close = last + self.client.interval
            if not last - CLOCK_TOLERANCE <= now < close + SETTLE:
                self._persist(self._catch_up, self.trader.report_trouble)
            elif self.once and now < close:
                return self._say("waiting", f"the next bar closes at {show_time(close)}")
            else:
                self._sleep(min((close + SETTLE - now) / SECOND, LONGEST_SLEEP))

    def _persist(self, work: Callable[[], None], report: Callable[[int, str], None]) -> None:
        """Do something that needs the venue, for as long as it takes."""
        wait, interval = 2.0, self.client.interval
        while True:
            settling = self._settling(self._now() // interval * interval)
            try:
                return work()
            except (Outage, Refusal) as fault:
                # Before a journal exists, a refusal is most likely a slip in the command.
                if isinstance(fault, Refusal) and not journals.exists(self.path):
                    raise
                barred = getattr(fault, "retry_after", None) or 0.0
                if barred or not settling:
                    report(self._clock(), str(fault))
                    if self.once:
                        raise Outage(str(fault)) from None
                self._sleep(max(barred, wait))
                wait = min(2 * wait, LONGEST_SLEEP, interval / 4 / SECOND)

    def _settling(self, close: int) -> bool:
        """Whether it is so soon after a close that a fault may be no more than a slow venue."""
        patience = 10 * SECOND if self.once else min(self.client.interval // 4, 2 * MINUTE)
        return self._now() < close + patience

    def _catch_up(self) -> None:
        """Book every bar that has closed. Only the latest may trade."""
        trader, interval, last = self.trader, self.client.interval, self.trader.now.time
        with self.stop.waiting():
            latest = self._latest_close()
            if self._now() < last - CLOCK_TOLERANCE:
                raise Outage(f"The clocks are behind the journal's last bar, {show_time(last)}.")
            if latest <= last:
                return None
            news = News.read(self.client, self.market, latest)
        for time in range(last + interval, latest + 1, interval):
            if self.stop.requested:
                break
            news.require(time)
            timely = time == latest and self._now() - time < min(interval, LATEST_FILL)
            bar, desk = judge_bar(self.market, news.at(time), trader.now.doubted), None
            if timely:
                bar, desk = self._look(news, time, bar)
            late, market = news.late(self.market), news.extend(self.market, bar)
            trader.book_live(market, bar, desk, late, self._unmarked(news, time))
            self.market = market

    def _look(self, news: News, time: int, bar: Verdict) -> tuple[Verdict, Desk | None]:
        """Judge the bar that has just closed with the books beside it."""
        client, books = self.client, {}
        try:
            with self.stop.waiting():
                instruments = {leg: client.instrument(leg) for leg in LEGS}
                books = {leg: client.book(leg) for leg in LEGS}
        except (Outage, Refusal) as fault:
            faults = [str(fault)]
        else:
            frozen = frozen_books(books, self._books, self._clock() - self._lead)
            bar = judge_bar(self.market, news.at(time), self.trader.now.doubted, frozen)
            faults = [*frozen.values()] or ([] if bar.faults else book_faults(books, bar))
        bar = bar._replace(faults=[*bar.faults, *faults])
        # A bar is never revised, so give a slow candle or a passing fault a little while.
        # Any other bar's settlement can be booked in the next.
        unsettled = (
            self.trader.setup.closes(time)
            and self.trader.now.short > 0
            and next_settlement(news.extend(self.market, bar)) <= time
        )
        if (bar.faults or unsettled or self._unmarked(news, time)) and self._settling(time):
            raise Outage("; ".join(bar.faults) or "The bar's mark or funding is not yet published.")
        self._books = books
        return bar, None if bar.faults else Desk(self._clock(), books, instruments)

    def _unmarked(self, news: News, time: int) -> bool:
        return self.client.has_mark and time not in news.candles["mark"]

    def _begin(self) -> bool:
        """Make the journal, with the latest bar as its first. False if `once` and too early."""
        interval = self.client.interval
        first = -(-(self.start or 0) // interval) * interval
        if (
            self.end is not None
            and self.end < max(first, self._clock() // interval * interval) + interval
        ):
            raise InputError(
                f"No bar is left to trade by --end, {show_time(self.end)}. A venue is traded live: "
                "to replay the past, save it with `carrywise fetch --out DIR` and run on DIR."
            )
        if self._clock() < first + SETTLE:
            self._say("waiting", f"the first bar closes at {show_time(first)}")
            if self.once and self._clock() < first:
                return False
            while (left := first + SETTLE - self._clock()) > 0:
                self._sleep(min(left / SECOND, LONGEST_SLEEP))
        elif self.start is not None and self._clock() > first + interval:
            self._say("warning", "--start has passed. A live run begins at the latest close")
        # Started on the hour, it would begin a bar ago, and be paid for time before it ran.
        if (left := SETTLE - self._clock() % interval) > 0:
            self._sleep(left / SECOND)
        history = self.history or min(FIT_WINDOW, MOST_HISTORY * interval // DAY * DAY)
        if history < max(DAY, 10 * interval):
            raise InputError("--history is too short to fit on. Give a day and ten bars at least.")
        self._say(
            "history",
            f"fetching {show_duration(history)} of {self.client.name}, {history // interval:,} "
            f"bars of {show_duration(interval)}. --history sets how much",
        )
        told = set()

        def report(time: int, trouble: str) -> None:
            if trouble_kind(trouble) not in told:
                told.add(trouble_kind(trouble))
                self.tell(Notice(time, "trouble", f"cannot begin yet: {trouble}"))

        self._persist(lambda: self._create(history), report)
        return True

    def _create(self, history: int) -> None:
        client = self.client
        with self.stop.waiting():
            step = lot_step({leg: client.instrument(leg) for leg in LEGS})
            latest = self._latest_close()
            if odd := Decimal(str(self.position)) % step:
                raise InputError(
                    f"--position {self.position} is not a whole number of lots on both legs. Give "
                    f"a multiple of {step:f}, such as {Decimal(str(self.position)) - odd:f}."
                )
            with self.progress() as update:
                market = stored_market(
                    client, start=latest - history, end=latest, progress=update, fall_back=False
                )
            # The newest bars are judged as live ones, so that no absurd price starts the ledger.
            market = market[: max(len(market) - CONFIRM_BARS, 1)]
            news = News.read(client, market, latest)
        news.require(latest)
        doubted = 0
        for time in range(market.time[-1] + client.interval, latest + 1, client.interval):
            bar = judge_bar(market, news.at(time), doubted)
            market, doubted = news.extend(market, bar), bar.doubted
        setup, warnings = self._setup(market), market.warnings()
        if (span := latest - int(market.time[0])) < FIT_WINDOW - 2 * DAY:
            warnings.append(f"The first fit has {span / DAY:.3g} days of history, not a year.")
        with journals.creating(self.path) as journal:
            trader = LiveTrader(journal, setup, self.tell)
            trader.begin(market, self._assumptions(market), warnings)

    def _setup(self, market: Market) -> Setup:
        client, account = self.client, self.account.on(market)
        return Setup(
            market=client.name,
            interval=client.interval,
            strategy=self.strategy,
            account=account,
            start=self.start,
            end=self.end,
            position=self.position,
            limits=self.limits.on(account),
            server=client.server.host if client.server else None,
        )

    def _assumptions(self, market: Market) -> list[str]:
        lines = [*self.account.assumptions(market), _FILLS]
        if not self.client.has_mark:
            lines.append(_NO_MARK)
        if server := self.client.server:
            lines.append(f"The data comes from {server.host}, not from the venue itself.")
        return lines

    def _latest_close(self) -> int:
        """The last close that is past by both clocks."""
        self._lead = clock_lead(self.client)
        return (self._now() - SETTLE) // self.client.interval * self.client.interval

    def _now(self) -> int:
        """The earlier of this machine's time and the venue's."""
        return self._clock() - max(self._lead, 0)

    def _clock(self) -> int:
        return self.client.timing.clock()

    def _sleep(self, seconds: float) -> None:
        with self.stop.waiting():
            self.client.timing.sleep(seconds)

    def _say(self, kind: str, message: str) -> None:
        self.tell(Notice(self._clock(), kind, message))
