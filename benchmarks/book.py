"""The cost of a backtest on a book: python -m benchmarks.book FOLDER

FOLDER holds binance-btc, bybit-btc, okx-btc and likewise for eth and sol, in the plain format.
Every figure is the median of three whole processes, warm, run in turn. Each runs `banded` and
writes the report. The larger books are synthetic, with three years of hourly bars traded.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.allocation import START, write_book
from benchmarks.timing import CARRYWISE, compare

SIZES = (10, 25, 50)


def main(folder: Path) -> None:
    with TemporaryDirectory() as scratch:

        def backtest(market: object, *flags: str) -> list[object]:
            out = Path(scratch, "out")
            return [*CARRYWISE, "backtest", market, "--strategy", "banded", "--out", out, *flags]

        nine = write_book(Path(scratch, "nine.toml"), folder)
        commands = {
            "one market": backtest(folder / "binance-eth", "--start", START, "--staking", "0.03"),
            "nine markets": backtest(nine, "--start", START),
            **{f"{n} synthetic markets": backtest(f"synthetic:book,markets={n}") for n in SIZES},
        }
        one, book, small, _, large = compare(commands, repeats=3).values()
    grown = SIZES[-1] / SIZES[0]
    print(f"\nnine markets over one    {book.seconds / one.seconds:6.2f}  (at most 6)")
    print(f"nine markets, MB         {book.megabytes:6.0f}  (at most 1,000)")
    print(f"50 markets over 10, time {large.seconds / small.seconds:6.2f}  (at most {grown:g})")
    print(f"50 over 10, memory       {large.megabytes / small.megabytes:6.2f}  (at most {grown:g})")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
