"""One live bar of a book, judged from what each venue has said of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from carrywise.data.book import Book
from carrywise.paper.journal.progress import Watch
from carrywise.paper.live import guards
from carrywise.paper.live.feed import NO_NEWS, News
from carrywise.paper.live.fills import Desk
from carrywise.paper.live.guards import Verdict
from carrywise.paper.live.venues import Failure
from carrywise.strategy.estimation.schedule import FIT_WINDOW

KEPT = 2 * FIT_WINDOW  # the history in memory, unless the run itself is longer


class Sighting(NamedTuple):
    """A market's bar. With no desk and no faults, it was missed."""

    bar: Verdict
    news: News
    desk: Desk | None
    watch: Watch  # as it will stand once the bar is booked


def sight(
    book: Book,
    news: Sequence[News | Failure],
    desks: Mapping[int, Desk | Failure],
    watches: Sequence[Watch],
    lead: int,
) -> list[Sighting]:
    """Judge the bar after the book's last. `desks` has each market whose books were asked for."""
    seen = [
        _alone(book, index, news[index], desks.get(index), watches[index], lead)
        for index in range(len(news))
    ]
    for coin in {member.coin for member in book.members}:
        own = [index for index, member in enumerate(book.members) if member.coin == coin]
        pasts = [book.members[index].market for index in own]
        for index, bar in zip(
            own, guards.share_spot(pasts, [seen[i].bar for i in own]), strict=True
        ):
            seen[index] = seen[index]._replace(
                bar=bar, desk=None if bar.faults else seen[index].desk
            )
    return seen


def extend(book: Book, seen: Sequence[Sighting], start: int) -> Book:
    """The book with that bar, less what is too old. Refits count from `start`, which stays."""
    members = tuple(
        replace(member, market=each.news.extend(member.market, each.bar))
        for member, each in zip(book.members, seen, strict=True)
    )
    time = np.append(book.time, book.time[-1] + book.interval)
    longer = replace(book, time=time, members=members)
    return longer[longer.row(kept_after(int(time[-1]), start) + 1) :]


def kept_after(now: int, start: int) -> int:
    """The time after which bars are held in memory."""
    return min(now - KEPT, start - 1)


def _alone(
    book: Book,
    index: int,
    news: News | Failure,
    desk: Desk | Failure | None,
    watch: Watch,
    lead: int,
) -> Sighting:
    past, time = book.members[index].market, int(book.time[-1]) + book.interval
    if not isinstance(news, News):
        unread = watch._replace(books={}, unread=watch.unread or time)
        return Sighting(guards.unread(past, watch.doubted, str(news)), NO_NEWS, None, unread)
    bar = guards.judge_bar(past, news.at(time), watch.doubted)
    if isinstance(desk, Desk):
        frozen = guards.frozen_books(desk.books, watch.books, desk.time - lead)
        bar = guards.judge_bar(past, news.at(time), watch.doubted, frozen)
        faults = [*frozen.values()] or ([] if bar.faults else guards.book_faults(desk.books, bar))
        watch = watch._replace(books=guards.digests(desk.books))
    elif desk is not None:
        faults, desk, watch = [str(desk)], None, watch._replace(books={})
    else:
        faults = []
    withheld = {h: rate for h, rate in watch.withheld.items() if int(h) not in news.settlements}
    withheld |= {str(hour): rate for hour, rate in news.withheld.items() if hour <= time}
    watch = watch._replace(
        doubted=bar.doubted, withheld=withheld, unread=None, unmarked=news.unmarked(time)
    )
    return Sighting(bar._replace(faults=[*bar.faults, *faults]), news, desk, watch)
