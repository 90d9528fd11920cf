"""Put a question to each of a book's markets: the venues side by side, each in its own thread."""

import queue
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from carrywise.adapters.venues.catalogue import Outage, Refusal
from carrywise.adapters.venues.client import Client

T = TypeVar("T")
Failure = Outage | Refusal


class Venues:
    """The markets' clients. Those of one venue take turns, as they share its rate limit."""

    def __init__(self, clients: Sequence[Client]) -> None:
        self.clients = clients
        self._workers: dict[str, threading.Thread] = {}

    def ask(
        self, markets: Iterable[int], question: Callable[[int], T], grace: float
    ) -> dict[int, T | Failure]:
        """Each market's answer, or why it has none.

        Once one venue has answered in full, the others have `grace` more seconds. One that takes
        longer is left to finish, and is not asked again until it has.
        """
        turns: dict[str, list[int]] = {}
        for market in markets:
            turns.setdefault(self.clients[market].links["perp"].name, []).append(market)
        found: dict[int, Any] = {
            market: Outage(f"{venue} is slow to answer.")
            for venue, own in turns.items()
            for market in own
        }
        done: queue.SimpleQueue[dict[int, Any] | BaseException] = queue.SimpleQueue()

        def work(own: list[int]) -> None:
            try:
                done.put(_in_turn(own, question))
            except BaseException as error:
                done.put(error)

        if len(self.clients) == 1:
            return _in_turn(list(found), question)
        free = [v for v in turns if not (v in self._workers and self._workers[v].is_alive())]
        for venue in free:
            self._workers[venue] = threading.Thread(target=work, args=[turns[venue]], daemon=True)
            self._workers[venue].start()
        deadline = None
        with suppress(queue.Empty):
            for _ in free:
                answers = done.get(timeout=deadline and max(deadline - time.monotonic(), 0))
                if isinstance(answers, BaseException):
                    raise answers
                found |= answers
                if not all(isinstance(answer, Failure) for answer in answers.values()):
                    deadline = deadline or time.monotonic() + grace
            for venue in free:
                self._workers[venue].join()
        return found


def _in_turn(markets: list[int], question: Callable[[int], T]) -> dict[int, T | Failure]:
    answers: dict[int, T | Failure] = {}
    for market in markets:
        try:
            answers[market] = question(market)
        except (Outage, Refusal) as failure:
            answers[market] = failure
    return answers
