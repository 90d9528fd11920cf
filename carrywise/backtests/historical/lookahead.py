"""Catch look-ahead: take the future away or change it, and see whether a strategy's past moves."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Literal

import numpy as np

from carrywise.backtests.engine.inputs import make_schedule
from carrywise.backtests.synthetic.futures import other_account, other_market
from carrywise.data.market import Market
from carrywise.errors import InputError, public
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Strategy, make_plan
from carrywise.strategy.policies.context import Context, trading_context
from carrywise.strategy.policies.registry import StrategyLike, as_strategy
from carrywise.tables import Result, Summary
from carrywise.units import DAY, Floats, When, iso, show_time

TOLERANCE = 1e-9


@dataclass(frozen=True, repr=False)
class Lookahead(Result):
    """The outcome of the look-ahead check. Passing is evidence, not proof.

    Attributes
    ----------
    strategy
        The strategy's name.
    trials
        The number of other futures that were tried.
    changed_after, moved_at
        On a failure, the time after which the data differed, and that of the first decision that
        moved, in UTC milliseconds.
    cause
        On a failure: `cut` if the data was cut short, `changed` if it was changed, `error` if the
        strategy raised an error without the later data, and `random` if its decisions differ even
        on the same data.
    error
        The message of that error.
    """

    strategy: str
    trials: int
    changed_after: int | None = None
    moved_at: int | None = None
    cause: Literal["cut", "changed", "error", "random"] | None = None
    error: str = ""

    @property
    def passed(self) -> bool:
        """Whether every decision stayed as it was."""
        return self.moved_at is None

    def describe(self) -> str:
        """The outcome in a sentence."""
        if self.moved_at is None or self.changed_after is None:
            return (
                f"{self.strategy} passes the look-ahead check: {self.trials} changed futures "
                "left its past as it was."
            )
        after, moved = show_time(self.changed_after), show_time(self.moved_at)
        if self.cause == "random":
            return (
                f"{self.strategy} cannot be checked for look-ahead, so its result is void: asked "
                f"twice on the same data, it gave different bands at {moved}. Seed its random "
                "numbers, and keep nothing between calls."
            )
        if self.cause == "error":
            return (
                f"{self.strategy} needs the future, so its result is void: it fails on the data "
                f"up to {after}. {self.error}"
            )
        how = "removing" if self.cause == "cut" else "changing"
        return (
            f"{self.strategy} sees the future, so its result is void: {how} the data after "
            f"{after} changed its band at {moved}."
        )

    def summary(self) -> Summary:
        return Summary("Look-ahead check", [self.describe()])

    def to_dict(self) -> dict[str, Any]:
        times = {"changed_after": self.changed_after, "moved_at": self.moved_at}
        stamps = {key: None if time is None else iso(time) for key, time in times.items()}
        return {"passed": self.passed, "trials": self.trials, **stamps, "cause": self.cause}


@public
def check_lookahead(
    market: Market,
    strategy: StrategyLike,
    account: Account | None = None,
    *,
    start: When | None = None,
    end: When | None = None,
) -> Lookahead:
    """Test a strategy for look-ahead bias: the use of data from after a decision.

    After each of about ten bars the data is cut short, then changed upward, then downward. No
    band or cost up to that bar may move.

    Parameters
    ----------
    market
        A market or a book, or anything that `load_market` takes.
    strategy
        A strategy, its class or its name.
    account
        The account's terms. Its series and flows are cut and changed too.
    start, end
        The closes of the first and last traded bars, as dates or UTC milliseconds.

    Returns
    -------
    Lookahead
        Whether it passed, and if not, which decision moved and why.
    """
    return check_context(as_strategy(strategy), trading_context(market, account, start, end)[0])


def check_context(strategy: Strategy, context: Context) -> Lookahead:
    """As `check_lookahead`, for a run that is already set up."""
    time = context.market.time[context.first :]
    known, trials = _decisions(strategy, context), 0
    for cut, sign in product(_cuts(context, known), (0, 1, -1)):
        after = int(time[cut])
        try:
            moved = _first_move(known, _decisions(strategy, _other(context, after, sign)), cut)
        except InputError as error:
            # A rule may need more bars than an early cut leaves, or refuse data so changed.
            if sign or cut < len(time) // 2:
                continue
            return Lookahead(strategy.name, trials + 1, after, after, "error", str(error))
        trials += 1
        if moved is not None:
            again = _first_move(known, _decisions(strategy, replace(context, memo={})), len(time))
            if again is not None:
                return Lookahead(strategy.name, trials, after, int(time[again]), "random")
            cause: Any = "changed" if sign else "cut"
            return Lookahead(strategy.name, trials, after, int(time[moved]), cause)
    return Lookahead(strategy.name, trials)


def _other(context: Context, time: int, sign: int) -> Context:
    market = other_market(context.market, time, sign)
    return replace(
        context, market=market, account=other_account(context.account, time, sign), memo={}
    )


def _first_move(known: Floats, found: Floats, cut: int) -> int | None:
    same = np.isclose(found[: cut + 1], known[: cut + 1], TOLERANCE, TOLERANCE).all(axis=1)
    return None if same.all() else int(same.argmin())


def _decisions(strategy: Strategy, context: Context) -> Floats:
    plan, schedule = make_plan(strategy, context), make_schedule(context)
    # Impact coefficients are tiny, so compare their logarithms.
    costs = [
        np.log(np.abs(schedule.terms[name]) + 1e-300)[schedule.period]
        for name in ("spot_slippage", "perp_slippage", "root_mu", "decay", "funding_drag")
    ]
    return np.column_stack([plan.low, plan.high, plan.pace, plan.shift, *costs])


def _cuts(context: Context, known: Floats) -> list[int]:
    """The traded bars after which to try other futures.

    A short peek shows only just before what it sees, and only where it decides something. So
    these include bars before a settlement, a halt and a refit, and bars at which the band jumps.
    """
    rng, market = np.random.default_rng(0), context.market[context.first :]
    last = len(market) - 2
    middle = known[:, :2].clip(0, 1).mean(axis=1)
    jump = np.abs(np.diff(middle, prepend=middle[0]))
    candidates = (
        (np.searchsorted(market.time, market.settlement_time) - 1, 1),
        (np.flatnonzero(market.stale[1:] > market.stale[:-1]), 1),
        (np.flatnonzero(market.time % DAY == 0), 1),
        (np.array([refit.rows.start - context.first for refit in context.refits[1:]]), 1),
        (np.flatnonzero(jump > jump.max() / 2), 3),
        (np.flatnonzero(middle >= middle.max() / 2), 2),
    )
    cuts = {0, last, *(row for rows, n in candidates for row in rng.permutation(rows)[:n])}
    return sorted(int(cut) for cut in cuts if 0 <= cut <= last)
