"""Tables of times and values, as spreadsheets and loggers save them."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

from hpc_asfem.case.casefile import TABLE_KEYS
from hpc_asfem.case.layout import Table, arrange, counts_rows
from hpc_asfem.case.notation import CLOCK, Column, dates, durations, is_time, is_value, readings
from hpc_asfem.case.sheets import BLANKS, read_rows
from hpc_asfem.errors import InputError, suggest
from hpc_asfem.settings import check_choice
from hpc_asfem.text import UNREADABLE

_TIME_HEADING = re.compile(
    r"(t|(?i:times?|timestamp|date|datetime|days?|hours?|years?|seconds|elapsed|zeit|datum|temps|"
    r"tiempo|fecha))([\W_].*)?"
)
_INDEX_HEADING = re.compile(r"(?i)|unnamed: 0|index|idx|row|id|no\.?|nr\.?|record|#|x|\.{3}1")
_NO_READING = {"", "na", "n/a", "#n/a", "nan", "null"}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "year": 365.25 * 86400}
# A run that ends within this share of a table's span in seconds probably has another unit. A run
# in hours or days ends within 1/3600 of the span.
_SHORT_RUN = 0.01


@dataclass
class Series:
    """The times and values of a table, and what the user is told of how they were read."""

    times: list[float]
    values: list[float]
    description: str
    notices: list[str]
    origin: datetime | None
    """The table's first date, if that has become t = 0 by default."""


def read_series(key: str, path: Path, options: Mapping[str, Any], end: float = math.inf) -> Series:
    """Read a table. `options` are the keys beside `table`, and the run ends at `end`."""
    try:
        return _series(arrange(*read_rows(path, options.get("sheet"))), options, end)
    except InputError as error:
        if str(error).startswith(tuple(f"{name}:" for name in TABLE_KEYS)):
            raise InputError(f"{key}.{error}") from None
        raise InputError(f"{key}: in {path.name}, {error}") from None


def _series(table: Table, options: Mapping[str, Any], end: float) -> Series:
    if (decimal := options.get("decimal")) is not None:
        check_choice("decimal", decimal, (".", ","))
    filled = [column for column in table.columns if any(map(is_value, column.cells.values()))]
    time = _time_column(table, filled, options)
    value = _value_column(table, filled, time, options.get("column"))
    notices = _remove_gaps(table, time, value)
    origin = None
    if is_time(time.first) or "dates" in options:
        all_times, origin = _elapsed(time, options, end)
        if not options.keys() >= {"unit", "origin"}:
            notices.append(
                f"its dates count in {options.get('unit', 's')} from {origin or '0:00'}. "
                "`unit` and `origin` change that."
            )
    elif keys := options.keys() & {"unit", "origin"}:
        raise InputError(f"{max(keys)}: it is for dates, and the times are numbers. Remove it.")
    else:
        all_times = _numbers(table, time, decimal)
    times = [t for line, t in zip(time.cells, all_times, strict=True) if line in value.cells]
    values = _numbers(table, value, decimal)
    if table.footer:
        row = table.footer[0]
        notices.append(
            f"passed over the footer from line {row.line} on: {' '.join(row.cells)!r:.60}."
        )
    description = (
        f"times from {time}, values from {value}; {len(times):,} rows, from "
        f"({times[0]:.10g}, {values[0]:.10g}) to ({times[-1]:.10g}, {values[-1]:.10g})"
    )
    return Series(times, values, description, notices, None if "origin" in options else origin)


def _time_column(table: Table, filled: list[Column], options: Mapping[str, Any]) -> Column:
    """Choose the first column, unless that counts the rows or the headings point to another."""
    if "time" in options:
        return _named(table, "time", options["time"])
    first, *others = filled
    headed = [column for column in filled if any(map(_TIME_HEADING.fullmatch, column.headings))]
    if first in headed or is_time(first.first):
        return first
    given = options.get("column")
    value = _named(table, "column", given) if isinstance(given, str) else None
    rivals = [column for column in others if is_time(column.first)] or headed
    is_index = _has_index_heading(first) and len(others) > 1
    if rivals and (is_index or first is value or not _rises(first)):
        return rivals[0]
    if not rivals and is_index and counts_rows(first.cells.values()):
        rivals = others[:1]
    for rival in rivals:
        if rival is not value and _rises(rival):
            both = ", or ".join(
                f"{column}, which begins {', '.join(islice(column.cells.values(), 3))}"
                for column in (first, rival)
            )
            raise InputError(
                f"the times may be {both}. Add time = {first.index} or time = {rival.index} "
                "beside `table`."
            )
    return first


def _value_column(table: Table, filled: list[Column], time: Column, given: Any) -> Column:
    """Choose the column of the values. A given number counts from the column of the times."""
    others = [column for column in filled if column is not time]
    if len(others) > 1:
        others = [
            each for each in others if each.index > time.index or not _has_index_heading(each)
        ]
    if given is None and len(others) == 1:
        return others[0]
    if type(given) is int and 1 <= given < len(table.columns) - time.index:
        return table.columns[time.index + given]
    if isinstance(given, str) and (found := _named(table, "column", given)) is not time:
        return found
    raise InputError(
        f"column: the table has {len(others)} columns after the times. Give one by its heading, "
        f"or by its number from 1. {_suggestion(given, others)}"
    )


def _named(table: Table, key: str, given: Any) -> Column:
    """Find a column by its number from 0, or by its heading, if need be in another case."""
    columns = table.columns
    if type(given) is int and 0 <= given < len(columns):
        return columns[given]
    found = [each for each in columns if given in each.headings] or [
        each for each in columns if str(given).lower() in map(str.lower, each.headings)
    ]
    if len(found) > 1:
        raise InputError(
            f"{key}: {given!r} heads columns {found[0].index} and {found[1].index}. "
            "Give one number."
        )
    if not found:
        raise InputError(
            f"{key}: the table has no column {given!r:.40}. Give a heading, or a number from 0 to "
            f"{len(columns) - 1}. {_suggestion(given, columns)}"
        )
    return found[0]


def _suggestion(given: Any, columns: list[Column]) -> str:
    names = [name for column in columns for name in column.headings if name]
    if UNREADABLE in "".join(names):
        return "Its headings are in an unknown encoding. To use them, save it as CSV UTF-8."
    return suggest(given, names) if names else ""


def _has_index_heading(column: Column) -> bool:
    return bool(column.headings) and all(map(_INDEX_HEADING.fullmatch, column.headings))


def _rises(column: Column) -> bool:
    found = [max(readings(cell).values(), default=0) for cell in column.cells.values()]
    return found == sorted(found)


def _remove_gaps(table: Table, time: Column, value: Column) -> list[str]:
    """Remove the cells that have no reading from the values, and give the notice of that.

    Their times stay, so that all columns of a table of dates share one origin.
    """
    # A line without any separator is more likely cut short or mistyped, and stays to be refused.
    needed = table.separator.strip(BLANKS)
    gaps = [
        row.line
        for row in table.data
        if value.cells[row.line].lower() in _NO_READING and needed in row.text
    ]
    if not gaps:
        return []
    for line in gaps:
        del value.cells[line]
        if not time.cells[line]:
            del time.cells[line]
    if not value.cells:
        raise InputError(f"{value} has no readings. Give another `column`.")
    return [
        f"passed over {len(gaps):,} of {len(table.data):,} rows, which have no reading in {value}. "
        f"The first is line {gaps[0]}."
    ]


def _numbers(table: Table, column: Column, decimal: str | None) -> list[float]:
    """Read numbers. A cell such as 1,500 follows the rest of its column, or else of the table."""
    numbers = []
    for line, cell in column.cells.items():
        found = readings(cell)
        mark = decimal or next(iter(found), "")
        if mark not in found:
            raise column.error(line)
        if not decimal and len(set(found.values())) > 1:
            marks = column.decimal_marks or {m for c in table.columns for m in c.decimal_marks}
            # Programs that write commas or blanks between cells do not group digits with points.
            if not marks and table.separator in (",", BLANKS) and "," not in cell:
                marks = {"."}
            if len(marks) != 1:
                raise column.error(
                    line,
                    f'That is {found["."]:g} with decimal = ".", and {found[","]:g} with '
                    'decimal = ",". Add that key beside `table`.',
                )
            (mark,) = marks
        numbers.append(found[mark])
    return numbers


def _elapsed(
    column: Column, options: Mapping[str, Any], end: float
) -> tuple[list[float], datetime | None]:
    """Read dates or h:mm:ss as times in the run's unit, and give the date at which t = 0."""
    origin = None
    if CLOCK.fullmatch(column.first) and "dates" not in options:
        seconds = durations(column)
    else:
        moments = dates(column, options.get("dates"))
        given = options.get("origin")
        try:
            origin = moments[0] if given is None else datetime.fromisoformat(given)
        except (TypeError, ValueError):
            raise InputError(
                f'origin: got {given!r:.40}. Give a date in quotes, as "2024-03-01".'
            ) from None
        if (origin.tzinfo is None) != (moments[0].tzinfo is None):
            raise InputError("the dates or the origin lack the time zone. Give all one.")
        seconds = [(each - origin).total_seconds() for each in moments]
    if "unit" not in options and end < _SHORT_RUN * seconds[-1]:
        raise InputError(
            f'its dates end at t = {seconds[-1]:g} with unit = "s", and at '
            f'{seconds[-1] / 86400:g} with unit = "d". The run ends at {end:g}. Add its unit '
            f"beside `table`: {', '.join(_SECONDS)}."
        )
    unit = options.get("unit", "s")
    check_choice("unit", unit, list(_SECONDS))
    return [each / _SECONDS[unit] for each in seconds], origin
