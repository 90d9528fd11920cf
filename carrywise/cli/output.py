"""Results go to standard output and to files; progress and warnings to standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from carrywise.cli.invocation import command_line
from carrywise.errors import InputError

if TYPE_CHECKING:
    from carrywise.tables import Result

PANEL = "Output"
Json = Annotated[
    bool, typer.Option("--json", help="Print JSON instead of tables.", rich_help_panel=PANEL)
]


@dataclass(frozen=True)
class Output:
    """The flags of a command whose result has a page."""

    context: typer.Context
    json: Json = False
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write the result and report.html here.", rich_help_panel=PANEL
        ),
    ] = None
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Leave out report.html.", rich_help_panel=PANEL)
    ] = False

    def __post_init__(self) -> None:
        # Refuse before the work, not after it.
        if self.out is not None:
            existing = next(path for path in (self.out, *self.out.parents) if path.exists())
            if not existing.is_dir():
                raise InputError(f"--out names a folder, but {existing} is a file. Choose another.")

    def emit(self, result: "Result") -> None:
        """Print a result, and write its files if `--out` was given."""
        if self.out is None:
            show(result, self.json)
            if sys.stdout.isatty() and not (self.json or self.no_report):
                print("\nAdd --out DIR for a report with figures.", file=sys.stderr)
            return
        # Files first, as a reader may close the pipe early. A full disk still leaves the print.
        try:
            written = self._write(result, self.out)
        finally:
            show(result, self.json)
        print(f"\nWrote {written.resolve()}", file=sys.stderr if self.json else sys.stdout)

    def _write(self, result: "Result", folder: Path) -> Path:
        written = result.write(folder)
        if self.no_report:
            return written
        from carrywise.report.page import write_report

        return write_report(result, folder / "report.html", command=command_line(self.context))


def show(result: "Result", json: bool) -> None:
    """Print a result as tables or as JSON, and its warnings."""
    from rich.console import Console

    from carrywise.tables import to_json

    summary = result.summary()
    for warning in summary.warnings:
        warn(warning)
    if json:
        print(to_json(result.to_dict()))
    else:
        summary.print(Console(width=None if sys.stdout.isatty() else 100))


def warn(message: str) -> None:
    """Print a warning."""
    print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """A callback `(task, done, total)`: a bar on a terminal, and occasional lines in a log.

    A total of 0 marks a notice, which is printed as a line.
    """
    if not sys.stderr.isatty():
        yield _log_progress()
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TaskID

    tasks: dict[str, TaskID] = {}
    with Progress(console=Console(stderr=True), transient=True) as bars:

        def update(task: str, done: int, total: int) -> None:
            if not total:
                bars.console.print(escape(task))
                return
            if task not in tasks:
                tasks[task] = bars.add_task(escape(task))
            bars.update(tasks[task], completed=done, total=total)

        yield update


def _log_progress() -> Callable[[str, int, int], None]:
    quarters: dict[str, int] = {}

    def update(task: str, done: int, total: int) -> None:
        if not total:
            print(task, file=sys.stderr, flush=True)
        elif quarters.get(task) != (quarter := 4 * done // total):
            quarters[task] = quarter
            print(f"{task}: {done:,} of {total:,}", file=sys.stderr, flush=True)

    return update
