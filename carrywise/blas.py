"""Keep BLAS to one thread around many small products.

Its threads spin between calls, which on a busy machine makes a regime fit five times slower. The
command sets this for its whole process, which a library must not.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

# The limit is the process's, so the first thread in sets it and the last one out lifts it.
_lock, _limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def single_threaded() -> Iterator[None]:
    """As a block or a decorator."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded by now)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
