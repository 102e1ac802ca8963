"""Takes any of Arrow's types to one that Polars holds without loss."""

from contextlib import suppress
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

_WIDEST_DECIMAL = 38
_LONGEST_SINGLE = 11  # characters of a number that was written in single precision


def as_series(array: Any) -> pl.Series:
    """A type that can be no ID, level or number becomes a struct that is named after it."""
    plain = _plain(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)
    if plain is None:
        plain = pa.nulls(len(array), pa.struct([(str(array.type), pa.int8())]))
    return pl.Series("", plain)


def as_text(column: pl.Series) -> pl.Series:
    """One spelling for each value of a plain type, whichever file or log it comes from."""
    if isinstance(column.dtype, pl.Datetime):
        return column.dt.to_string("%Y-%m-%d %H:%M:%S%.f")
    if isinstance(column.dtype, pl.Decimal) and column.dtype.scale:
        return column.cast(pl.String).str.strip_chars_end("0").str.strip_chars_end(".")
    if isinstance(column.dtype, pl.Duration):
        return column.dt.to_string()
    if column.dtype.is_float():
        integers = column.cast(pl.Int64, strict=False)
        is_whole = integers.cast(column.dtype).eq_missing(column)
        return integers.cast(pl.String).zip_with(is_whole, _float_text(column))
    return column.cast(pl.String)


def _float_text(column: pl.Series) -> pl.Series:
    """Widening a column to double precision turns 0.1 into 0.10000000149011612. That is undone."""
    text, single = column.cast(pl.String), column.cast(pl.Float32)
    widened = (single.cast(column.dtype) == column) & (text.str.len_bytes() > _LONGEST_SINGLE)
    return single.cast(pl.String).zip_with(widened.fill_null(False), text)


def type_name(column: pl.Series) -> str:
    kind = column.dtype
    is_stand_in = isinstance(kind, pl.Struct) and [f.dtype for f in kind.fields] == [pl.Int8]
    return kind.fields[0].name if isinstance(kind, pl.Struct) and is_stand_in else str(kind)


def _plain(array: Any) -> Any:
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _of_extension(array)
    if pa.types.is_dictionary(kind):
        values = _plain(array.dictionary)
        return None if values is None else pl.Series(values).gather(pl.Series(array.indices))
    if pa.types.is_run_end_encoded(kind):
        return _plain(pc.run_end_decode(array))
    if pa.types.is_timestamp(kind) and kind.tz:
        return pc.local_timestamp(array)  # the day is that of the zone where it was recorded
    if pa.types.is_date64(kind):
        return array.cast(pa.date32(), safe=False)
    if pa.types.is_float16(kind):
        return array.cast(pa.float32())
    if pa.types.is_decimal(kind):
        return _of_decimal(array)
    return None if pa.types.is_nested(kind) or pa.types.is_interval(kind) else array


def _of_extension(array: Any) -> Any:
    if array.type.extension_name == "arrow.uuid":
        digits = pl.Series(array.storage).bin.encode("hex")
        return digits.str.replace("(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")
    if array.type.extension_name == "arrow.bool8":
        return array.storage.cast(pa.bool_())
    return _plain(array.storage)


def _of_decimal(array: Any) -> Any:
    """With the most decimals that leave room for its digits; a cast that loses any fails."""
    scale = min(max(array.type.scale, 0), _WIDEST_DECIMAL)
    for decimals in dict.fromkeys((scale, min(scale, 18), 0)):
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.decimal128(_WIDEST_DECIMAL, decimals))
    text = pl.Series(array.cast(pa.string()))
    return text.cast(pl.Float64) if scale else text
