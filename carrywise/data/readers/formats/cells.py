"""Find the table in rows of cells or in text: encoding, separator, header and first row."""

import codecs
import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest
from statistics import mode
from typing import Any

import pyarrow as pa

from carrywise.data.readers.hints import Hints
from carrywise.data.readers.names import meaning, printable
from carrywise.data.readers.sheet import PADDING, Sheet, decimal_mark
from carrywise.errors import InputError

HEAD = 1 << 16  # bytes that are enough to tell what a file is
_ROWS = 120
_STAMP = re.compile(
    r"(?:\d\d?:[\d:]+(?: ?[AaPp][Mm])?,? )?\d{1,4}([-/.])\d{1,2}\1\d{1,4}(?!\d|[.,]\d)"  # a date
    r"|\d{4}[年년]|\d{8}[ tT]\d"
    r"|(\w+,? )?(\d{1,2}\w*[-/ .]+[^\W\d]{3,9}|[^\W\d]{3,9}\.?[-/ ]+\d{1,2}\w*)[-/ ,.]+\d\d"
    r"|([12]\d{9,18}|20\d{6})([.,]\d+)?$|[12]([,. \xa0\u202f]\d{3}){3,6}$"  # since 1970
    r"|[12][.,]\d+[eE]\+?(0?9|1[258])$"
)
_FIGURE = re.compile(r"-?\d+[.,]\d+(?:[eE]-?\d+)?%?")  # which no header or title has for a cell
_JSON = re.compile(r'\s*((```|//).*\s+)*(\{\s*["}]|\[\s*[\[{\]])')
# Columns without a header, by their number. OKX's and Binance's rows begin as ccxt's do.
_BAR = ["time", "open", "high", "low", "close", "volume"]
_UNNAMED = {
    2: ["time", "value"],
    9: [*_BAR, "7", "quote volume"],
    12: [*_BAR, "close time", "quote volume", "trades", "taker buy volume"],
}


class NotData(InputError):
    """A file that holds no table of dated rows."""

    def __init__(self, name: str, why: str = "it has no rows with a time and a value") -> None:
        super().__init__(
            f"{name} is not market data: {why}. Give a table of dated prices or rates as CSV, "
            "JSON, Parquet, Feather or xlsx."
        )


def damaged(name: str, error: Exception) -> InputError:
    """The error for a file that began as data and cannot be read to its end."""
    return InputError(
        f"{name} is damaged or cut off ({printable(error)[:120]}). Download or save it again."
    )


@dataclass(frozen=True)
class _Layout:
    header: list[str]
    start: int  # the first row of data
    decimal: str | None


def is_stamp(cell: str) -> bool:
    """Whether a cell looks like a date or a time since 1970."""
    return bool(_STAMP.match(cell.strip(PADDING)))


def _layout(rows: Sequence[Sequence[str]]) -> _Layout | None:
    """Where the data begins among a file's first rows, and the names of its columns."""
    dated = [n for n, row in enumerate(rows) if len(row) > 1 and any(map(is_stamp, row))]
    if not dated:  # a spreadsheet's day numbers count only if nothing else does
        serial = re.compile(r"[45]\d{4}([.,]\d+)?")
        dated = [n for n, row in enumerate(rows) if len(row) > 1 and serial.fullmatch(row[0])]
    if not dated:
        return None
    width = mode(len(rows[n]) for n in reversed(dated))
    stamp = mode(next((c for c, x in enumerate(rows[n]) if is_stamp(x)), 0) for n in dated[::-1])
    known = [
        len({found.field for cell in row if len(cell) < 60 and (found := meaning(cell))})
        if n not in dated and sum(map(bool, row)) >= min(2, width - 1)
        else -1
        for n, row in enumerate(rows[: dated[len(dated) // 2]])
    ]
    # The header is the row that is as wide as the data and has most names that we know.
    named = [n for n, count in enumerate(known) if count >= 0 and len(rows[n]) >= width - 1]
    # A first row of figures is data even if its time is spoilt, so that its loss is reported.
    data = {n for n, row in enumerate(rows) if any(map(_FIGURE.fullmatch, row))}
    named = [n for n in named if n not in data]
    data = {n for n in data if len(rows[n]) == width > 2} | set(dated)
    top = max(named, key=lambda n: (known[n], sum(map(bool, rows[n])), n), default=-1)
    below = range(top + 1, len(rows))
    if top < 0:
        start = min(n for n in data if len(rows[n]) == width)
        filled = [c for c in range(width) if any("".join(rows[n][c : c + 1]) for n in dated)]
        header = [*[""] * filled[0], *_unnamed(filled[-1] + 1 - filled[0]), *[""] * width][:width]
    else:  # rows of units or tickers may come first, but have no digit where the time is
        start = next(n for n in below if n in data or re.match(r"\d", "".join(rows[n][stamp:][:1])))
        header = _grouped([*rows[top], ""][:width], rows[top - 1] if top else [])
    cells = [cell for n in dated for cell in rows[n] if not is_stamp(cell)]
    return _Layout(header, start, decimal_mark(cells))


def _unnamed(width: int) -> list[str]:
    known = _UNNAMED.get(width, _BAR if width >= 5 else [])
    return [known[c] if c < len(known) else str(c + 1) for c in range(width)]


def _grouped(names: list[str], groups: Sequence[str]) -> list[str]:
    """Names that repeat take the group above them: spot close, perp close."""
    given = [name for name in names if name]
    if len(set(given)) == len(given):
        return names
    joined, group = [], ""
    for name, above in zip(names, [*groups, *[""] * len(names)], strict=False):
        group = above or group
        joined.append(f"{group} {name}".strip())
    return joined


def from_rows(name: str, rows: Sequence[Any]) -> Sheet:
    """A sheet from rows, which are lists or records."""
    if rows and all(isinstance(row, Mapping) for row in rows):
        keys = dict.fromkeys(key for row in rows for key in row if key != "info")
        return from_columns(name, {key: [row.get(key) for row in rows] for key in keys})
    if not all(isinstance(row, list | tuple) for row in rows):
        raise NotData(name)
    head = [[_text(cell).strip() for cell in row] for row in rows[:_ROWS]]
    if (layout := _layout(head)) is None:
        raise _undated(name, head)
    columns = list(islice(zip_longest(*rows[layout.start :]), len(layout.header)))
    table = pa.table({str(n): _column(cells) for n, cells in enumerate(columns)})
    return Sheet(name, layout.header[: len(columns)], table, layout.start + 1, layout.decimal)


def from_columns(name: str, columns: Mapping[Any, Any]) -> Sheet:
    """A sheet from columns of equal length, by name."""
    if len({len(cells) for cells in columns.values()}) != 1:
        raise NotData(name)
    table = pa.table({str(n): _column(cells) for n, cells in enumerate(columns.values())})
    header = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in columns]
    if header == [str(n) for n in range(len(header))]:
        header = _unnamed(len(header))
    return Sheet(name, header, table)


def _text(cell: Any) -> str:
    return "" if cell is None else str(cell)


def _column(cells: Any) -> Any:
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return pa.array([_text(cell) for cell in cells], pa.string())


def check_start(name: str, start: bytes) -> None:
    """Refuse text that is not data by its first bytes, before the rest is unpacked."""
    head = _decode(start[:HEAD], final=False)
    if not _JSON.match(head):
        _sniff(name, head)


def from_text(name: str, data: Any, hints: Hints) -> Sheet:
    """A sheet from the bytes of CSV or JSON."""
    head = _decode(bytes(data[:HEAD]), final=len(data) <= HEAD)
    if _JSON.match(head):
        return _from_json(name, _decode(bytes(data)))
    separator, layout, lines = _sniff(name, head)
    body = re.sub(r"\A(?:[^\r\n]*(?:\r\n?|\n)){%d}" % lines, "", head)  # noqa: UP031
    quoted, skipped = '"' in body, head[: len(head) - len(body)].encode()
    for prefix in (skipped, codecs.BOM_UTF8 + skipped):
        if bytes(data[:HEAD]).startswith(prefix + body[:1000].encode()):
            try:
                return _from_csv(name, data[len(prefix) :], separator, layout, quoted, hints)
            except (pa.ArrowInvalid, UnicodeError):
                break  # further on it is not UTF-8 after all, or has ragged rows
    text = io.StringIO(_decode(bytes(data)), newline="")
    try:
        rows = list(csv.reader(text, delimiter=separator, skipinitialspace=True))[layout.start :]
    except csv.Error as error:
        raise damaged(name, error) from None
    return _from_ragged(name, rows, layout)


def _sniff(name: str, head: str) -> tuple[str, _Layout, int]:
    """The separator of CSV, its layout, and the number of lines before its data."""
    if not head.strip():
        raise NotData(name, "it is empty")
    found = []
    for separator in "\t;|,":
        text = io.StringIO(head.replace("\0", ""), newline="")
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
        try:
            lines = [([c.strip() for c in row], reader.line_num) for row in islice(reader, _ROWS)]
        except csv.Error:
            continue
        rows = [row for row, _ in lines]
        if layout := _layout(rows):
            fitting = sum(
                len(row) == len(layout.header) and any(map(is_stamp, row)) for row in rows
            )
            found.append(
                (fitting, separator, layout, lines[layout.start - 1][1] * (layout.start > 0))
            )
    if not found:
        raise _undated(name, [re.split(r"[\t;|,]", line) for line in head.splitlines()[:_ROWS]])
    return max(found, key=lambda each: each[0])[1:]


def _undated(name: str, rows: Sequence[Sequence[str]]) -> NotData:
    """Why rows hold no data, which is worth spelling out if they begin with a header."""
    header, *body = [row for row in rows if "".join(row).strip()] or [[]]
    fields = [found and found.field for found in map(meaning, header)]
    if not any(fields) or max(map(len, header)) > 60:
        return NotData(name)
    if not body:
        return NotData(name, "it has a header and no rows")
    if len(header) == 1:
        return NotData(name, "it has one column. Separate columns by commas, semicolons or tabs")
    column = fields.index("time") if "time" in fields else 0
    cell = "".join(body[0][column : column + 1]).strip()[:40]
    return NotData(
        name,
        f"its column {header[column]!r} begins with {cell!r}, which is not a time such as "
        "2024-03-01 08:00 or 1709280000000",
    )


def _decode(data: bytes, final: bool = True) -> str:
    """Text in any encoding. Numbers and dates are ASCII in every legacy code page."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if data[offset:40:2] == bytes(20):
            return data.decode(encoding, "replace")
    try:
        return codecs.getincrementaldecoder("utf-8-sig")().decode(data, final)
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _from_csv(
    name: str, body: Any, separator: str, layout: _Layout, quoted: bool, hints: Hints
) -> Sheet:
    from pyarrow import csv as arrow_csv

    comma = (layout.decimal or hints.decimal) == "comma"
    table = arrow_csv.read_csv(
        pa.BufferReader(body),
        arrow_csv.ReadOptions(column_names=[str(n) for n in range(len(layout.header))]),
        # Empty lines stay, so that a message's row number is the editor's.
        arrow_csv.ParseOptions(
            delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(decimal_point="," if comma else "."),
    )
    if pa.binary() in table.schema.types:
        raise UnicodeError
    return Sheet(name, layout.header, table, layout.start + 1, layout.decimal)


def _from_ragged(name: str, rows: list[list[str]], layout: _Layout) -> Sheet:
    """A row that is cut short may end in half a number, so it is left out and reported."""
    width, ragged = len(layout.header), []
    needed = max((n + 1 for n, column in enumerate(layout.header) if column), default=width)
    for n, row in enumerate(rows):
        if len(row) < needed or any(cell.strip() for cell in row[width:]):
            if any(map(is_stamp, row)):
                ragged.append(layout.start + 1 + n)
            row.clear()
        row[:] = [*row, *[""] * width][:width]
    columns = zip(*rows, strict=True)
    table = pa.table({str(n): pa.array(cells, pa.string()) for n, cells in enumerate(columns)})
    return Sheet(name, layout.header, table, layout.start + 1, layout.decimal, ragged=ragged)


def _from_json(name: str, text: str) -> Sheet:
    # Code fences, comments and trailing commas are what editing by hand leaves.
    text = re.sub(r"(?m)^[ \t]*(```|//).*|,(?=\s*[\]}])", "", text)
    try:
        try:
            return from_object(name, json.loads(text))
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return from_rows(name, [json.loads(line) for line in text.splitlines() if line.strip()])
    except json.JSONDecodeError as error:
        raise damaged(name, error) from None
    except RecursionError:
        raise NotData(name) from None


def from_object(name: str, value: Any) -> Sheet:
    """A sheet from rows, from a venue's reply around them, or from any of pandas' JSON layouts."""
    if not isinstance(value, Mapping):
        return from_rows(name, value if isinstance(value, list | tuple) else [])
    is_split = {"columns", "data"} <= value.keys() and all(type(v) is list for v in value.values())
    if is_split and all(isinstance(row, list) for row in value["data"]):
        columns = dict(zip(map(str, value["columns"]), zip_longest(*value["data"]), strict=False))
        return from_columns(name, {**columns, **({"": value["index"]} if "index" in value else {})})
    for key in ("data", "result", "list", "rows", "candles"):
        if isinstance(value.get(key), list | Mapping):
            return from_object(name, value[key])
    if value and all(isinstance(item, Mapping) for item in value.values()):
        if all(is_stamp(str(key)) for key in value):
            return from_rows(name, [{**row, "": key} for key, row in value.items()])
        index = list(next(iter(value.values())))
        if all(str(key).isdecimal() for key in value) and any(meaning(str(k)) for k in index):
            return from_rows(name, list(value.values()))  # records by their row numbers
        columns = {key: tuple(map(item.get, index)) for key, item in value.items()}
        return from_columns(name, {**columns, "": index})
    return from_columns(name, {k: v for k, v in value.items() if isinstance(v, list | tuple)})
