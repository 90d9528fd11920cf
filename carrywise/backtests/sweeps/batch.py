"""A batch of runs on one market: their orders, their accounts, and the figures they come to."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple, cast

import numpy as np

from carrywise.backtests.engine.inputs import MarketArrays, make_arrays, make_orders, make_schedule
from carrywise.backtests.engine.vectorised import LANES, Accounts, Changes, Tally, run_lanes
from carrywise.backtests.stats.metrics import annualise, cash_growth, daily_excess, day_rows
from carrywise.backtests.stats.overfitting import block_sums
from carrywise.backtests.sweeps.crossings import threshold_changes
from carrywise.data.market import read_only
from carrywise.data.series import Series
from carrywise.errors import InputError
from carrywise.strategy.account import Account
from carrywise.strategy.policies.base import Strategy, make_plan
from carrywise.strategy.policies.baselines import Threshold
from carrywise.strategy.policies.context import Context
from carrywise.units import YEAR, Floats

FIGURES = (
    *("excess_return", "volatility", "sharpe", "max_drawdown"),
    *("turnover", "time_in_market", "liquidations", "final_equity"),
)


class Batch(NamedTuple):
    """What is kept of some runs, a row each."""

    figures: Floats  # the `FIGURES`
    blocks: Floats  # the `block_sums` of its daily returns
    first_daily: Floats  # those returns in full, for the first run alone
    warnings: list[str]


def run_batch(base: Context, runs: Sequence[tuple[Strategy, Account]]) -> Batch:
    """Trade each strategy with its account, on the bars and the fits of `base`."""
    by_account = [list(group) for _, group in groupby(runs, lambda run: id(run[1]))]
    desks = [(with_account(base, group[0][1]), [run[0] for run in group]) for group in by_account]
    parts = [_on_same_arrays(list(group)) for _, group in groupby(desks, _series_read)]
    figures, blocks, daily, warnings = zip(*parts, strict=True)
    said = [warning for each in warnings for warning in each]
    return Batch(np.concatenate(figures), np.concatenate(blocks), daily[0], said)


def with_account(base: Context, account: Account) -> Context:
    """The same bars and the same fits, for another account."""
    return replace(base, account=account.on(base.market), sweeping=True)


def is_bulk(strategy: Strategy) -> bool:
    """Whether its orders are made for many runs at once. A subclass may have another rule."""
    return type(strategy) is Threshold


_Desk = tuple[Context, list[Strategy]]  # an account, and the strategies that trade with it


def _series_read(desk: _Desk) -> tuple[Any, ...]:
    account = desk[0].account
    return tuple((key, value) for key, value in account if isinstance(value, Series))


def _on_same_arrays(desks: Sequence[_Desk]) -> Batch:
    warnings: list[str] = []
    changes = Changes.join([part for desk in desks for part in _changes(*desk, warnings)])
    contexts = [context for context, _ in desks]
    accounts = [context.account for context in contexts]
    market = contexts[0].market[contexts[0].first :]
    arrays, rates = make_arrays(contexts[0]), np.zeros((len(accounts), 2))
    for column, name in enumerate(("staking", "cash_rate")):
        if not isinstance(getattr(accounts[0], name), Series):
            arrays = arrays._replace(**{name: np.zeros(len(market))})
            rates[:, column] = [getattr(account, name) for account in accounts]
    terms = []
    for context in contexts:
        schedule = make_schedule(context)
        terms.append(np.array(schedule.terms.tolist(), dtype=np.float64))
    of_run = np.repeat(np.arange(len(desks)), [len(strategies) for _, strategies in desks])
    capital = np.array([account.capital for account in accounts])
    days = day_rows(market.time)
    equity, tallies = run_lanes(
        MarketArrays._make(map(read_only, arrays)),
        changes,
        Accounts(of_run, capital, rates, np.array(terms), schedule.period),
        days,
    )

    elapsed = (market.time[days] - market.time[0]) / YEAR
    varying, fixed = cash_growth(arrays.cash_rate, market.time)[days], rates[of_run, 1:]
    years = float(market.time[-1] - market.time[0]) / YEAR
    returns, blocks = [], []
    for first in range(0, len(equity), LANES):  # a few runs at a time stay in the cache
        some = slice(first, first + LANES)
        daily = daily_excess(equity[some], varying + fixed[some] * elapsed)
        returns.append(annualise(daily, years))
        blocks.append(block_sums(daily))
    tally = Tally(*tallies.T)
    figures = (
        *np.hstack(returns),
        1 - tally.trough,
        np.where(tally.trough > 0, tally.turnover / years, np.nan),
        tally.bars_in_market / (len(market) - 1),
        tally.liquidations,
        equity[:, -1],
    )
    first_daily = daily_excess(equity[0], varying + fixed[0] * elapsed)
    return Batch(np.stack(figures, axis=1), np.concatenate(blocks), first_daily, warnings)


def _changes(context: Context, strategies: list[Strategy], warnings: list[str]) -> list[Changes]:
    if all(map(is_bulk, strategies)):
        windows = groupby(cast(list[Threshold], strategies), lambda each: each.window_days)
        return [threshold_changes(list(levels), context) for _, levels in windows]
    changes = []
    for strategy in strategies:
        try:
            plan = make_plan(strategy, context)
        except InputError as error:
            raise InputError(f"With the settings {strategy}: {error}") from error
        warnings += plan.warnings
        changes.append(Changes.of(make_orders(plan, context.market.dt, context.account.delay)))
    return changes
