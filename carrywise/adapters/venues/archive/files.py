"""Where the archive keeps each series, and how its zipped tables become rows of the store."""

import io
import zipfile
import zlib

import numpy as np

from carrywise.adapters.venues.catalogue import Refusal
from carrywise.data.candles import snap
from carrywise.units import HOUR, MINUTE, Floats

LARGEST = 200_000_000  # bytes unzipped; a month of minutes has 7 million
WIDTH = {"spot": 7, "perp": 7, "mark": 7, "funding": 2, "open_interest": 2}
_FOLDERS = {
    "spot": "klines",
    "perp": "klines",
    "mark": "markPriceKlines",
    "funding": "fundingRate",
    "open_interest": "metrics",
}


def path_of(series: str, symbol: str, timeframe: str, period: np.datetime64) -> str:
    """The file for a month or a day, by the unit of `period`."""
    market, kind = "spot" if series == "spot" else "futures/um", _FOLDERS[series]
    length = "monthly" if np.datetime_data(period.dtype)[0] == "M" else "daily"
    folder = f"data/{market}/{length}/{kind}/{symbol}"
    if WIDTH[series] == 2:
        return f"{folder}/{symbol}-{kind}-{period}.zip"
    return f"{folder}/{timeframe}/{symbol}-{timeframe}-{period}.zip"


def read_rows(series: str, content: bytes, multiple: int, path: str) -> Floats:
    """A file's rows for one coin, in the store's columns."""
    import pyarrow as pa

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            (member,) = archive.infolist()
            if member.file_size > LARGEST:
                raise ValueError
            rows = _columns(series, archive.read(member))
    except (zipfile.BadZipFile, zlib.error, pa.ArrowException, LookupError, ValueError):
        raise Refusal(
            f"{path} is not laid out as the archive's files are, so it was not stored. Upgrade "
            "carrywise, or leave its dates out with --start or --end."
        ) from None
    rows = rows[np.isfinite(rows[:, :5]).all(axis=1)]
    rows[:, 0] //= np.where(rows[:, 0] > 1e14, 1000, 1)  # spot is in microseconds from 2025
    if series == "open_interest":
        rows = rows[(rows[:, 0] % HOUR < MINUTE) & (rows[:, 1] > 0)]
        return np.column_stack([snap(rows[:, 0].astype(np.int64)), rows[:, 1] * multiple])
    if series != "funding":
        rows[:, 1:5] /= multiple
        rows[:, 5:] *= multiple
        return rows[rows[:, 4] > 0]
    return rows


def _columns(series: str, text: bytes) -> Floats:
    import pyarrow as pa
    from pyarrow import csv

    text = text.removeprefix(b"\xef\xbb\xbf").lstrip()
    if not text[:1].isdigit():  # only some of the files have a header
        text = text.partition(b"\n")[2]
    if not text.strip():
        return np.empty((0, WIDTH[series]))
    names = [f"f{place}" for place in ((0, 2) if WIDTH[series] == 2 else (0, 1, 2, 3, 4, 5, 9))]
    types = dict.fromkeys(names, pa.float64())
    dated = b"-" in text.partition(b",")[0]
    types["f0"] = pa.timestamp("ms") if dated else pa.int64()
    table = csv.read_csv(
        pa.BufferReader(text),
        csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
        convert_options=csv.ConvertOptions(column_types=types, include_columns=names),
    )
    columns = [table["f0"].cast(pa.int64()), *table.columns[1:]]
    return np.column_stack([column.to_numpy() for column in columns]).astype(np.float64)
