"""Replay into the journal named, with `kill -9` again and again. Prints the bars after each.

Forking spares every attempt the imports. It is a program because pytest has threads.
"""

import multiprocessing
import random
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from carrywise.backtests.synthetic.markets import eth_like
from carrywise.paper.replay import replay
from carrywise.paper.status import status

BOUNDS = {"start": "2020-03-01", "end": "2020-04-05"}


def market():
    return eth_like(seed=1, years=0.3)


def main(journal):
    history, chance, fork = market(), random.Random(0), multiprocessing.get_context("fork")
    with TemporaryDirectory() as scratch:  # loads the compiled step
        replay(history, Path(scratch, "warm.db"), "feedback", start="2020-03-01", end="2020-03-02")
    while not (journal.exists() and status(journal).progress.finished):
        heard, say = fork.Pipe(duplex=False)
        options = {"tell": say.send, **BOUNDS}
        child = fork.Process(target=replay, args=(history, journal, "feedback"), kwargs=options)
        child.start()
        say.close()
        # A third of the kills fall while the journal is being made or opened.
        if chance.random() < 1 / 3:
            child.join(chance.uniform(0, 0.06))
        else:
            with suppress(EOFError):
                for _ in range(chance.randint(1, 40)):
                    heard.recv()
            child.join(chance.uniform(0, 0.002))
        child.kill()
        child.join()
        assert child.exitcode in (0, -9)
        print(status(journal).to_dict()["bars"] if journal.exists() else 0, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
