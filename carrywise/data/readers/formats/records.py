"""A table from JSON: rows, a venue's replies around them, or any of pandas' layouts."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice, zip_longest
from typing import Any, NamedTuple

from carrywise.data.readers.formats.cells import NotData, damaged, from_columns, from_rows, is_stamp
from carrywise.data.readers.names import meaning
from carrywise.data.readers.sheet import Sheet

KEY = "key"  # the column that tells apart the lists of a reply that has several
_MOST_KEYS = 5000  # a mapping with more is a column or an index, and not a reply


class _Found(NamedTuple):
    """A list of rows in a reply, the keys that lead to it, and the symbols that stand beside it."""

    keys: str
    rows: list[Any]
    labels: dict[str, str]


def from_json(name: str, text: str) -> Sheet:
    """A sheet from JSON, or from JSON lines."""
    # Code fences, comments and trailing commas are what editing by hand leaves.
    text = re.sub(r"(?m)^[ \t]*(```|//).*|,(?=\s*[\]}])", "", text)
    try:
        try:
            return from_object(name, json.loads(text))
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            lines = filter(str.strip, text.splitlines())
            return from_object(name, [json.loads(line) for line in lines])
    except json.JSONDecodeError as error:
        raise damaged(name, error) from None
    except RecursionError:
        raise NotData(name) from None


def from_object(name: str, value: Any) -> Sheet:
    """A sheet from rows, from replies that hold them under any key, or from columns."""
    if not isinstance(value, Mapping):
        rows = value if isinstance(value, list | tuple) else []
        return _stacked(name, rows) if _is_paged(name, rows) else from_rows(name, rows)
    is_split = {"columns", "data"} <= value.keys() and all(type(v) is list for v in value.values())
    if is_split and all(isinstance(row, list) for row in value["data"]):
        columns = dict(zip(map(str, value["columns"]), zip_longest(*value["data"]), strict=False))
        return from_columns(name, {**columns, **({"": value["index"]} if "index" in value else {})})
    if any(_tables(name, value)):
        return _stacked(name, [value])
    for key, item in islice(value.items(), 20):
        first = next(iter(item.values()), None) if isinstance(item, Mapping) else None
        if isinstance(first, list | Mapping) and not is_stamp(str(key)):
            with suppress(NotData):
                return from_object(name, item)  # columns, within a reply
    if value and all(isinstance(item, Mapping) for item in value.values()):
        if all(is_stamp(str(key)) for key in value):
            return from_rows(name, [{**row, "": key} for key, row in value.items()])
        index = list(next(iter(value.values())))
        if all(str(key).isdecimal() for key in value) and any(meaning(str(k)) for k in index):
            return from_rows(name, list(value.values()))  # records by their row numbers
        columns = {key: tuple(map(item.get, index)) for key, item in value.items()}
        return from_columns(name, {**columns, "": index})
    return from_columns(name, {k: v for k, v in value.items() if isinstance(v, list | tuple)})


def _tables(name: str, reply: Any, path: str = "") -> Iterator[_Found]:
    """Each list of dated rows in a reply, at any depth."""
    if not isinstance(reply, Mapping) or len(reply) > _MOST_KEYS:
        return
    labels = {
        key: item
        for key, item in reply.items()
        if isinstance(item, str) and _field(key) in ("symbol", "venue")
    }
    header = next((reply[key] for key in ("columns", "fields", "header") if key in reply), None)
    for key, item in reply.items():
        where, found = f"{path} {key}".strip(), []
        if isinstance(item, Mapping):
            found = list(_tables(name, item, where))
        elif isinstance(item, list) and _is_paged(name, item):
            found = [table for page in item for table in _tables(name, page, where)]
        elif isinstance(item, list) and _is_dated(name, item):
            is_named = isinstance(header, list) and isinstance(item[0], list)
            found = [_Found(where, [header, *item] if is_named else item, {})]
        yield from (table._replace(labels=labels | table.labels) for table in found)


def _field(key: Any) -> str | None:
    found = meaning(str(key))
    return found.field if found else None


def _is_paged(name: str, items: Any) -> bool:
    """Whether a list holds replies, and not rows."""
    if not items or not isinstance(items[0], Mapping):
        return False
    return not {"close", "rate"} & {
        _field(k) for k, v in items[0].items() if not isinstance(v, list | Mapping)
    } and any(_tables(name, items[0]))


def _is_dated(name: str, rows: list[Any]) -> bool:
    with suppress(NotData):
        sheet = from_rows(name, rows[:20])
        samples = (sheet.sample(column) for column in range(len(sheet.header)))
        return len(sheet.header) > 1 and any(any(map(is_stamp, sample)) for sample in samples)
    return False


def _stacked(name: str, replies: Any) -> Sheet:
    """The rows of some replies as one table, with a column for their keys if those differ."""
    tables = [table for reply in replies for table in _tables(name, reply)]
    if len(tables) == 1 and not tables[0].labels:
        return from_rows(name, tables[0].rows)
    several, records = len({table.keys for table in tables}) > 1, []
    for table in tables:
        rows, key = table.rows, {KEY: table.keys} if several else {}
        if not all(isinstance(row, Mapping) for row in rows):
            sheet = from_rows(name, rows)
            rows = sheet.table.rename_columns(list(sheet.header)).to_pylist()
        if several:  # each list may have its own word for the time
            time = next((each for each in rows[0] if _field(each) == "time"), None)
            rows = [{"time" if k == time else k: v for k, v in row.items()} for row in rows]
        records += [{**table.labels, **row, **key} for row in rows]
    return from_rows(name, records)
