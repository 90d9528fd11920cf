import signal
import threading
import time

import pytest

from carrywise.backtests.parallel import AHEAD, run_chunks
from carrywise.errors import InputError


def uneven(scale, chunk):
    time.sleep(0.003 * (chunk % 3 == 0))
    return scale * chunk


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_results_are_kept_in_order(threads):
    kept = []
    assert run_chunks(uneven, 10, range(30), lambda *pair: kept.append(pair), threads=threads)
    assert kept == [(chunk, 10 * chunk) for chunk in range(30)]


def test_only_a_few_chunks_are_in_flight():
    drawn, ahead = [], []
    chunks = (drawn.append(chunk) or chunk for chunk in range(50))
    run_chunks(uneven, 1, chunks, lambda chunk, _: ahead.append(len(drawn) - chunk), threads=2)
    assert max(ahead) == 2 * AHEAD


def test_ctrl_c_keeps_the_finished_chunks_whole():
    kept = []

    def keep(chunk, part):
        if chunk == 4:
            signal.raise_signal(signal.SIGINT)
        kept.append(part)

    assert not run_chunks(uneven, 1, range(100), keep, threads=2)
    assert kept == list(range(len(kept)))
    assert 5 <= len(kept) <= 4 + 2 * AHEAD
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_with_nothing_to_keep_is_an_ordinary_interrupt():
    release = threading.Event()

    def work(_, chunk):
        signal.raise_signal(signal.SIGINT)
        release.wait(10)

    with pytest.raises(KeyboardInterrupt):
        run_chunks(work, None, [0], lambda *_: None, threads=1)
    release.set()


def test_a_failure_in_a_chunk_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_chunks(lambda _, chunk: 1 / chunk, None, [1, 0, 2], lambda *_: None)


@pytest.mark.parametrize("where", [{"threads": 0}, {"threads": 2, "client": object()}])
def test_impossible_workers_are_refused(where):
    with pytest.raises(InputError, match="--threads"):
        run_chunks(uneven, 1, range(3), lambda *_: None, **where)
