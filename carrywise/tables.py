"""Results as tables of text, laid out once for the terminal, a notebook and the report."""

import json
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from carrywise.errors import CarrywiseWarning, InputError, public, suggest

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import Console

FORMATS = ("csv", "parquet")


@dataclass(frozen=True)
class Table:
    """Formatted cells. The first column names the row; an empty header is not shown."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def split(self, width: int) -> "Iterator[Table]":
        """The columns in groups that fit `width`, so that no figure folds. Each names its rows."""
        if not self.header:
            yield self
            return
        lines = [self.header, *self.rows]
        # Headers and row names can wrap between words.
        widths = [
            2 + max(map(len, [*name.split(), *cells, ""]))
            for name, *cells in zip(*lines, strict=False)
        ]
        widths[0] = 2 + max(len(word) for line in lines for word in ["", *line[0].split()])
        groups, used = [[0]], widths[0]
        for column in range(1, len(widths)):
            if used + widths[column] > width and len(groups[-1]) > 1:
                groups, used = [*groups, [0]], widths[0]
            groups[-1].append(column)
            used += widths[column]
        for group in groups:
            header, *rows = ([line[column] for column in group] for line in lines)
            yield Table(self.title, header, rows)


@dataclass(frozen=True)
class Summary:
    """What a result says to a person. All of it is plain text, never markup."""

    title: str
    verdict: Sequence[str] = ()
    tables: Sequence[Table] = ()
    assumptions: Sequence[str] = ()
    warnings: Sequence[str] = ()

    def print(self, console: "Console") -> None:
        """Everything but the warnings, which belong on standard error."""
        from rich import box
        from rich.table import Table as Grid
        from rich.text import Text

        def say(words: str, style: str = "", bullet: str = "") -> None:
            # Paths, dates and flags stay whole, so that they can be copied.
            lines = textwrap.fill(
                words,
                console.width,
                break_long_words=False,
                break_on_hyphens=False,
                initial_indent=bullet,
                subsequent_indent=" " * len(bullet),
            )
            console.print(Text(lines, style=style), soft_wrap=True)

        say(self.title, "bold")
        for table in self.tables:
            console.print()
            say(table.title, "bold")
            for index, part in enumerate(table.split(console.width)):
                header, rows = part.header, part.rows
                if index:
                    console.print()
                grid = Grid(
                    box=box.SIMPLE_HEAD, show_header=bool(header), show_edge=False, padding=0
                )
                for column, name in enumerate(header or [""] * len(rows[0])):
                    side: Any = "right" if column and header else "left"
                    grid.add_column(Text(name), justify=side, overflow="fold")
                grid.padding = (0, 0, 0, 1)
                for row in rows:
                    grid.add_row(*map(Text, row))
                console.print(grid)
            if table.note:
                say(table.note, "dim")
        for heading, lines in (("In short", self.verdict), ("Assumptions", self.assumptions)):
            if lines:
                console.print()
                say(heading, "bold")
                for line in lines:
                    say(line, bullet=" - ")


class Result:
    """Base of every result: it prints well, displays in a notebook, and converts to JSON.

    Declare subclasses as dataclasses with `repr=False`, or they lose this `__repr__`.
    """

    def summary(self) -> Summary:
        """The result in words and tables."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        raise NotImplementedError

    def frames(self) -> "Iterable[tuple[str, pd.DataFrame]]":
        """The tables that `write` saves, each with its path in the folder, less the extension."""
        return ()

    @public
    def write(self, folder: str | Path, format: str = "csv") -> Path:
        """Write `result.json` and the result's tables into a folder, whole or not at all.

        An earlier result of the same kind is replaced. Those of other kinds keep their tables, and
        your own files are never deleted.

        Parameters
        ----------
        folder : str or Path
            Where to write. It is made if need be.
        format : {"csv", "parquet"}
            Of the tables. Parquet is smaller and faster.

        Returns
        -------
        Path
            The folder.
        """
        from carrywise.folders import replacing

        format = check_format(format)
        warn = partial(warnings.warn, category=CarrywiseWarning, stacklevel=5)
        with replacing(folder, warn, type(self).__name__) as draft:
            self._save(draft, format)
        return Path(folder)

    def _save(self, folder: Path, format: str) -> None:
        """Put the result's files into an empty folder."""
        from concurrent.futures import ThreadPoolExecutor

        (folder / "result.json").write_text(to_json(self.to_dict()) + "\n")
        with ThreadPoolExecutor(2) as pool:
            jobs = [
                pool.submit(write_table, frame, folder / f"{name}.{format}")
                for name, frame in self.frames()
            ]
        for job in jobs:
            job.result()

    def __repr__(self) -> str:
        from rich.console import Console

        summary, text = self.summary(), StringIO()
        summary.print(Console(file=text, width=100, force_jupyter=False, color_system=None))
        lines = [line.rstrip() for line in text.getvalue().splitlines()]
        return "\n".join([*lines, *(f"Warning: {line}" for line in summary.warnings)])

    def _repr_html_(self) -> str:
        def tag(name: str, texts: Sequence[str]) -> str:
            return "".join(f"<{name}>{escape(text)}</{name}>" for text in texts if text)

        summary = self.summary()
        parts = [tag("h3", [summary.title]), tag("p", summary.verdict)]
        for table in summary.tables:
            head = "".join(f"<th>{escape(cell)}</th>" for cell in table.header)
            rows = ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in table.rows]
            body = "".join(f"<tr>{row}</tr>" for row in [head, *rows])
            parts += [tag("h4", [table.title]), f"<table>{body}</table>", tag("p", [table.note])]
        notes = {"Warnings": summary.warnings, "Assumptions": summary.assumptions}
        parts += [f"<h4>{k}</h4><ul>{tag('li', v)}</ul>" for k, v in notes.items() if v]
        return "".join(parts)


def number(value: float | None, spec: str = ".2f") -> str:
    """A figure, or a dash where there is none. What rounds to zero has no minus sign."""
    if value is None or not math.isfinite(value):
        return "-"
    text = format(value, spec)
    return format(0.0, spec) if text == format(-0.0, spec) else text


def percent(value: float | None, digits: int = 2) -> str:
    """A fraction as a percentage."""
    return number(value, f".{digits}%")


def show_coins(coins: float) -> str:
    """An amount of coins, to six figures or to the whole coin."""
    return number(coins, ",.0f" if abs(coins) >= 1e5 else ",.6g")


def to_json(value: Any) -> str:
    """Strict JSON: null stands for NaN and infinity."""
    return json.dumps(_plain(value), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_format(format: str) -> str:
    """One of `FORMATS`, in any letter case."""
    if (word := str(format).lower()) not in FORMATS:
        raise InputError(f"--format '{format}' is not understood. {suggest(word, FORMATS)}")
    return word


def write_table(frame: "pd.DataFrame", path: Path) -> None:
    """Write a table in the format that its extension names."""
    (_write_parquet if path.suffix == ".parquet" else write_csv)(frame, path)


def _write_parquet(frame: "pd.DataFrame", path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    def column(values: "pd.Series") -> Any:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, UnicodeError):  # a grid's column may mix numbers and words
            return pa.array(_texts(values, str), pa.string())

    columns = [column(values) for _, values in frame.items()]
    table = pa.table(columns, names=[_encodable(name) for name in frame.columns])
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        parquet.write_table(
            table, file, compression="zstd", use_dictionary=False, write_page_checksum=True
        )


def _encodable(cell: Any) -> str:
    """Text for UTF-8, which a name taken from a file system need not be."""
    return str(cell).encode(errors="backslashreplace").decode()


def _texts(column: "pd.Series", spell: Callable[[str], str]) -> list[str | None]:
    cells = zip(column, column.isna(), strict=True)
    return [None if missing else spell(_encodable(cell)) for cell, missing in cells]


def write_csv(frame: "pd.DataFrame", path: Path) -> None:
    """Write a table with ISO 8601 times, and with no text that a spreadsheet would run."""
    import pyarrow as pa
    from pyarrow import compute, csv

    def inert(text: str) -> str:
        return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text

    names = [inert(_encodable(name)) for name in frame.columns]
    columns, has_text = [], False
    for _, column in frame.items():
        if column.dtype.kind == "M":
            stamps = pa.array(column.to_numpy(dtype="datetime64[s]")).cast(pa.string())
            stamps = compute.binary_replace_slice(stamps, 10, 11, "T")
            values: Any = compute.binary_join_element_wise(stamps, "Z", "")
        elif column.dtype.kind in "fiub":
            values = column.to_numpy()
            if column.dtype.kind == "f":
                # Adding zero avoids "-0". A column of zeros reads the same as integers, and faster.
                values = values + 0.0 if values.any() else values.astype(np.int8)
        else:
            values, has_text = _texts(column, inert), True
        columns.append(pa.array(values, from_pandas=True))
    plain_header = all(re.fullmatch(r"\w[\w.-]*", name) for name in names)
    options = csv.WriteOptions(
        batch_size=8192,
        include_header=not plain_header,
        quoting_style="needed" if has_text else "none",
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        if plain_header:
            file.write(f"{','.join(names)}\n".encode())
        csv.write_csv(pa.table(columns, names=names), file, options)
