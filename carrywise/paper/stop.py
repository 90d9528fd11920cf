"""Ctrl-C and SIGTERM, turned into a stop between two bars."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Stopped(BaseException):
    """Raised out of a wait. Not an Exception, so that no library's retry swallows it."""


class Stop:
    """A request to stop. Work on a bar is finished first, but a wait is cut short."""

    def __init__(self) -> None:
        self.requested = False
        self.signal: int | None = None  # the first that asked
        self._waiting = False

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Mark a sleep or a request, which holds nothing that could be lost."""
        self._waiting = True
        try:
            if self.requested:
                raise Stopped
            yield
        finally:
            self._waiting = False

    def _signalled(self, number: int, _: object) -> None:
        self.signal = self.signal or number
        again, self.requested = self.requested, True
        # A second signal leaves even a strategy that hangs. The bar is then rolled back.
        if self._waiting or again:
            raise Stopped


@contextmanager
def on_signals() -> Iterator[Stop]:
    """A stop that the two signals request, and that ends the block quietly."""
    stop = Stop()
    main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
    before = {number: signal.signal(number, stop._signalled) for number in numbers}
    try:
        with suppress(Stopped):
            yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
