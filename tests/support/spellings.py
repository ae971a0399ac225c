"""One drawn table, and the containers and spellings in which the same table can come."""

import datetime
import io
from zoneinfo import ZoneInfo

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

ZONES = ["UTC", "Europe/London", "America/New_York", "Asia/Kolkata", "Australia/Sydney"]


def drawn_table(rng, n=60):
    """Return a column of each kind. Any may have gaps, or none."""
    hours = pd.to_timedelta(rng.integers(20_000, size=n), "h")
    start = pd.Timestamp(str(rng.choice([1995, 2023, 2044])), tz="UTC")
    steps = rng.integers(30, size=n)
    table = pd.DataFrame(
        {
            "amount": rng.normal(rng.choice([0, 3e4]), rng.choice([1, 50]), n).round(2),
            "nanos": pd.array(2**60 + 2**40 * rng.integers(1000, size=n), "Int64"),
            "shop": rng.choice(["Leeds", "York", "7", "rare"], n, p=[0.4, 0.3, 0.27, 0.03]),
            "flag": pd.array(rng.random(n) < 0.5, "boolean"),
            "code": pd.array(rng.choice([3, 10, 25], n), "Int64"),
            "barcode": pd.array(2**60 + rng.integers(3, size=n), "Int64"),
            "dose": rng.choice([0, 0.1, 2.5], n),
            # For a name, pandas 2 takes pytz, which writes no summer time after 2037.
            "at": (start + hours).tz_convert(ZoneInfo(rng.choice(ZONES))),
            "day": (start + hours).tz_localize(None).normalize(),
            "month": [pd.Timestamp(2020 + k // 12, k % 12 + 1, 1) for k in steps],
            "quarter": [pd.Timestamp(2010 + k // 4, 3 * (k % 4) + 1, 1) for k in steps],
            "wait": pd.to_timedelta(rng.integers(500, size=n), "min"),
        }
    )
    return table.mask(rng.random(table.shape) < 0.2 * (rng.random(table.shape[1]) < 0.5))


CATEGORICAL = ["code", "barcode", "dose"]


def each(spell, gap=None):
    def spelled(column):
        cells = [gap if pd.isna(cell) else spell(cell) for cell in column]
        return pd.Series(cells, column.index, object)

    return spelled


def same(column):
    return column


def in_zone(zone):
    return lambda column: column.dt.tz_convert(zone)


def in_utc(time):
    return time.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%S")


SPELLINGS = {
    "amount": [same, each(float, np.nan), each(float), lambda c: c.astype("Float64")],
    "nanos": [same, each(int)],
    "shop": [same, each(str, ""), each(str, " "), each(str), lambda c: c.astype("category")],
    "flag": [same, each(bool), each(str, ""), each(lambda flag: str(flag).lower())],
    "code": [same, each(str, ""), lambda c: c.astype(float), lambda c: c.astype("float32")],
    "barcode": [same, each(int), each(str, "")],
    "dose": [same, lambda c: c.astype("float32")],
    "at": [same, each(str), each(pd.Timestamp.isoformat, ""), each(pd.Timestamp.to_pydatetime)],
    "day": [same, each(pd.Timestamp.date), each(lambda day: f"{day:%Y/%m/%d}", "")],
    "month": [same, *(each(form.format) for form in ["{:%Y-%m}", "{:%b %Y}", "{:%Y %b}"])],
    "quarter": [
        same,
        each(lambda time: f"{time.year}Q{time.quarter}"),
        each(lambda time: f"Q{time.quarter} {time.year}", ""),
    ],
    "wait": [same, each(pd.Timedelta.to_pytimedelta)],
}
LATER_ONLY = {
    "amount": [each(str, "")],
    "flag": [each(int), each(lambda flag: ["FALSE", "TRUE"][int(flag)], "NA")],
    "at": [
        *map(in_zone, ["UTC", "Asia/Tokyo", datetime.timezone(datetime.timedelta(hours=2))]),
        *(each(lambda time, end=end: in_utc(time) + end) for end in ["Z", ".000+00", " UTC"]),
    ],
}
"""A fit on these would learn another coding, such as the hours of another zone."""


def respelled(table, rng, is_later):
    def pick(name):
        forms = SPELLINGS[name] + LATER_ONLY.get(name, []) * is_later
        return forms[rng.integers(len(forms))]

    return pd.DataFrame({name: pick(name)(table[name]) for name in table})


def arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False).replace_schema_metadata()


def through_parquet(table):
    file = io.BytesIO()
    pq.write_table(arrow(table), file)
    return pd.read_parquet(file, dtype_backend="pyarrow")


CONTAINERS = {
    "pandas": same,
    "arrow": arrow,
    "polars": lambda table: pl.from_arrow(arrow(table)),
    "parquet": through_parquet,
    "dask": lambda table: dd.from_pandas(through_parquet(table), npartitions=3),
}
