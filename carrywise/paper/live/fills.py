"""Fill an order on two order books, in lots that both legs accept."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from carrywise.adapters.venues.catalogue import Leg
from carrywise.adapters.venues.client import Book
from carrywise.adapters.venues.instruments import Instrument

REACH = 0.02  # no level further than this from the mid is taken
_FINEST = Decimal("1e-12")


class Sweep(NamedTuple):
    """One leg's prices for an order."""

    mid: float
    touch: float
    price: float  # the mean over the levels taken


class Execution(NamedTuple):
    """The position after an order, and each leg's prices if anything traded."""

    position: float
    legs: dict[Leg, Sweep]
    thin: bool  # the books, not the lot rules, cut the order short


def lot_step(instruments: Mapping[Leg, Instrument]) -> Decimal:
    """The least size that is a whole number of every leg's steps."""
    steps = (max(int(Decimal(str(leg.step)) / _FINEST), 1) for leg in instruments.values())
    return (math.lcm(*steps) * _FINEST).normalize()


def least_order(instruments: Mapping[Leg, Instrument], price: float) -> float:
    """The smallest order that every leg accepts, in coins."""
    return max(max(i.min_size, i.step, i.min_notional / price) for i in instruments.values())


def mid(book: Book) -> float:
    return float(book.bids[0, 0] + book.asks[0, 0]) / 2


def execute(
    held: float, wanted: float, books: Mapping[Leg, Book], instruments: Mapping[Leg, Instrument]
) -> Execution:
    """Move from `held` toward `wanted` coins, by the same amount on each leg in `instruments`."""
    adding = wanted > held
    sides = {}
    for leg in instruments:
        book = books[leg]
        levels = book.asks if adding == (leg == "spot") else book.bids
        sides[leg] = levels[np.abs(levels[:, 0] / mid(book) - 1) <= REACH]
    depth = min(float(levels[:, 1].sum()) for levels in sides.values())
    least = least_order(instruments, min(books[leg].bids[0, 0] for leg in instruments))
    size, step = abs(wanted - held), lot_step(instruments)
    if not adding and wanted < least <= size:
        size = held  # what was left could never be sold
    thin = least <= size > depth
    if thin and not adding:
        depth = min(depth, held - least)  # likewise
    # The allowance keeps 0.3 from being read as two lots of 0.1.
    coins = int(min(size, depth) / float(step) * (1 + 1e-14)) * step
    if float(coins) < least:
        return Execution(held, {}, thin)
    legs = {}
    for leg, levels in sides.items():
        prices, sizes = levels.T
        taken = np.clip(float(coins) - (np.cumsum(sizes) - sizes), 0, sizes)
        legs[leg] = Sweep(mid(books[leg]), float(prices[0]), float(prices @ taken / taken.sum()))
    return Execution(float(Decimal(str(held)) + (coins if adding else -coins)), legs, thin)
