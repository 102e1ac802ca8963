"""The one reader of dates: for year(), quarter() and month(), birth years, cuts and warnings."""

import re

import polars as pl

from canonblup.io.tables.labels import SPREADSHEET

_YEAR, _ANY_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)", r"(?P<year>\d{4})"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)"
_EITHER = r"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?"
_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ENDING = "(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?"  # English only: marraskuu is November
_NAME, _GAP = rf"(?P<name>{'|'.join(_NAMES)}){_ENDING}", r"[-/., ]*"
_TIME = r"(?:[ t:]+\d\d?[:.h]?\d.*)?"
_FORMS = (
    rf"{_ANY_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_TIME}",
    rf"{_EITHER}{_ANY_YEAR}{_TIME}",
    rf"{_YEAR}(?:(?P<month>0\d|1[0-2])(?P<day>\d\d)?)?",
    rf"(?P<first>\d\d?)(?P<second>\d\d){_YEAR}",
    rf"{_ANY_YEAR}[-/]{_MONTH}",
    rf"{_MONTH}[-/]{_YEAR}",
    rf"(?:{_DAY}(?:st|nd|rd|th)?{_GAP})?{_NAME}{_GAP}{_ANY_YEAR}{_TIME}",
    rf"{_NAME}{_GAP}{_DAY}(?:st|nd|rd|th)?[-/, ]+{_ANY_YEAR}{_TIME}",
    rf"{_ANY_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}{_TIME}",
)
_GROUPS = ("year", "month", "day", "first", "second", "name")
_DATES = pl.Schema(
    [(name, pl.Int32()) for name in _GROUPS[:3]]
    + [(name, pl.Boolean()) for name in ("shows_day_first", "open")]
)
_DAY_ZERO = -25569  # of spreadsheets, counted from 1970
_WIDEST_GAP = 20  # years
_LAST_SHORT_YEAR = 2049  # of two digits; an animal of 68 was born in 1968


def read_dates(
    text: pl.Series, date_format: str | None = None, day_first: bool | None = None
) -> pl.DataFrame:
    """`year`, `month` and `day`, with nulls for what a value does not give.

    Of a value such as 13/03/2022, `shows_day_first` is the order that it must have. Where the
    order matters and `day_first` is None, `open` is true and there is only the year.
    """
    if text.is_empty():
        return pl.DataFrame(schema=_DATES)
    frame = _fields(text.alias("text").str.to_lowercase())
    first, second = pl.col("first"), pl.col("second")
    shows = pl.when(first > 12).then(True).when(second > 12).then(False)
    order = pl.coalesce(pl.lit(day_first, pl.Boolean), shows, pl.when(first == second).then(True))
    frame = frame.select(
        "year",
        month=pl.coalesce("month", pl.when(order).then(second).when(~order).then(first)),
        day=pl.coalesce("day", pl.when(order).then(first).when(~order).then(second)),
        shows_day_first=shows,
        open=first.is_not_null() & order.is_null(),
    )
    whole = pl.concat_str("year", pl.col("month", "day").fill_null(1), separator="-")
    exists = whole.str.to_date("%Y-%m-%d", strict=False).is_not_null()
    frame = frame.with_columns(
        pl.when(exists).then(pl.col("year", "month", "day")), open=pl.col("open") & exists
    )
    return _with_format(frame, text.alias("text"), date_format) if date_format else frame


def _fields(text: pl.Series) -> pl.DataFrame:
    found = pl.DataFrame({name: text.clear(len(text)) for name in _GROUPS})
    for form in _FORMS:
        rest = text.set(found["year"].is_not_null(), None)
        if not rest.count():
            break
        groups = rest.str.extract_groups(f"^{form}$").struct.unnest()
        found = found.with_columns(found[name].fill_null(groups[name]) for name in groups.columns)
    by_name = pl.col("name").replace_strict(_NAMES, range(1, 13), default=None)
    numbers = found.with_columns(pl.exclude("name").cast(pl.Int32, strict=False))
    return numbers.with_columns(month=pl.coalesce("month", by_name).cast(pl.Int32))


def _with_format(frame: pl.DataFrame, text: pl.Series, date_format: str) -> pl.DataFrame:
    """Values of another form, such as those of a Parquet date, are read as without a format,
    unless their day and month are in the other order."""
    if date_format == SPREADSHEET:
        date = _of_serial(text)
    else:
        date = text.str.strptime(pl.Datetime, date_format, strict=False).dt.date()
        undated = text.str.replace(r"[ T]\d\d?:\d.*$", "")
        date = date.fill_null(
            undated.str.strptime(pl.Datetime, date_format, strict=False).dt.date()
        )
        date = date.set((date.dt.year() < 1000).fill_null(False), None)  # %Y took two digits
        if "%y" in date_format:
            late = (date.dt.year() > _LAST_SHORT_YEAR).fill_null(False)
            date = date.dt.offset_by("-100y").zip_with(late, date)
        if first := re.match(r"%-?([dem])", date_format):
            against = pl.col("shows_day_first").eq_missing(first[1] == "m")
            frame = frame.with_columns(pl.when(~against).then(pl.col("year", "month", "day")))
    parts = {"year": date.dt.year(), "month": date.dt.month(), "day": date.dt.day()}
    return frame.with_columns(
        *(part.cast(pl.Int32).fill_null(frame[name]).alias(name) for name, part in parts.items()),
        open=frame["open"] & date.is_null(),
    )


def _of_serial(text: pl.Series) -> pl.Series:
    return (text.str.extract(r"^(\d{5})(?:[.,]\d+)?$").cast(pl.Int32) + _DAY_ZERO).cast(pl.Date)


def may_have_short_years(text: pl.Series) -> bool:
    """Whether values that are read as YYYYMM could all be YYMMDD as well."""
    return bool(len(text) and text.str.contains(r"^(?:1[89]|2[01])(?:0[1-9]|1[0-2]){2}$").all())


def day_numbers(dates: pl.DataFrame) -> pl.Series:
    """Such as 20180301. A month stands for its first day, and a bare year for no day."""
    number = 10_000 * pl.col("year") + 100 * pl.col("month") + pl.col("day").fill_null(1)
    return dates.select(number).to_series()


def birth_years(text: pl.Series, date_format: str | None) -> pl.Series:
    """More lenient than `read_dates`, since no result depends on a birth year."""
    years = read_dates(text, date_format)["year"]
    if years.is_empty():
        return years
    years = years.set(~years.is_between(1800, 2199).fill_null(True), None)
    for form in (rf"(?:^|\D){_YEAR}(?:$|\D)", rf"^{_YEAR}[01]\d[0-3]\d$", rf"^\d{{3,4}}{_YEAR}$"):
        years = years.fill_null(text.str.extract(form).cast(pl.Int32))
    if years.count():
        return years
    # Without any calendar year, small numbers count the years from some start.
    counted = text.str.extract("^([0-9]{1,2})$").cast(pl.Int32)
    if not (counted == 1).any():
        counted = counted.replace(0, None)
    # A wide gap means two-digit years from two centuries, which would be in the wrong order.
    return years if (counted.sort().diff() > _WIDEST_GAP).any() else counted


def as_days(text: pl.Series, day_first: bool) -> pl.Series | None:
    """Whatever may be a day, in one spelling, and all else as it is. None if nothing is a date."""
    if not text.str.contains(r"\d[-/. ]|[a-zA-Z]{3}.*\d|^\d{7,8}$").any():
        return None
    short = rf"(?i)^({_EITHER}|\d\d?{_GAP}{_NAME}{_GAP})(?P<yy>\d\d)$"
    whole = text.str.replace(short, "${1}20${yy}").str.replace(r" 0?0:00(:00)?$", "")
    dates = read_dates(whole)
    dates = pl.DataFrame(
        read_dates(whole, day_first=day_first)[name].zip_with(dates["open"], dates[name])
        for name in ("year", "month", "day")
    )
    days = day_numbers(dates).cast(pl.String).set(dates["day"].is_null(), None)
    if not days.count():
        return None
    time = whole.str.extract(r"[ T](\d\d?:\d\d.*)$").fill_null("")
    serial = _of_serial(text).dt.strftime("%Y%m%d")
    return (days + time).fill_null(serial).fill_null(text)
