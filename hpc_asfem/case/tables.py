"""Tables of times and values, as spreadsheets and loggers save them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

from hpc_asfem.case import notation
from hpc_asfem.case.casefile import TABLE_KEYS
from hpc_asfem.case.layout import Layout, counts_rows
from hpc_asfem.case.notation import BadCell
from hpc_asfem.case.sheets import BLANKS, read_sheet
from hpc_asfem.errors import InputError, suggest
from hpc_asfem.settings import check_choice

_OF_TIMES = re.compile(
    r"(t|(?i:times?|timestamp|date|datetime|days?|hours?|years?|seconds|elapsed|zeit|datum|temps|"
    r"tiempo|fecha))([\W_].*)?"
)
_OF_ROWS = re.compile(r"(?i)|unnamed: 0|index|idx|row|id|no\.?|nr\.?|record|#|x|\.{3}1")
_NO_READING = {"", "na", "n/a", "#n/a", "nan", "null"}
_SHORT_RUN = 0.01  # Of a table of dates, in seconds: such a run is likely to have another unit.


@dataclass
class Series:
    times: list[float]
    values: list[float]
    description: str
    """How it was read."""
    notices: list[str] = field(default_factory=list)
    origin: datetime | None = None
    """The table's first date, if that has become t = 0 by default."""


def read_series(key: str, path: Path, options: Mapping[str, Any], end: float = math.inf) -> Series:
    """`options` are the keys beside `table`, and `end` is that of the run."""
    try:
        return _Reader(Layout(read_sheet(path, options.get("sheet"))), options).series(end)
    except InputError as error:
        if str(error).startswith(tuple(f"{name}:" for name in TABLE_KEYS)):
            raise InputError(f"{key}.{error}") from None
        raise InputError(f"{key}: in {path.name}, {error}") from None


class _Reader:
    def __init__(self, layout: Layout, options: Mapping[str, Any]) -> None:
        self._layout, self._options = layout, options
        self._notices: list[str] = []
        if (decimal := options.get("decimal")) is not None:
            check_choice("decimal", decimal, (".", ","))
        self._filled = [
            i for i in range(layout.width) if any(map(notation.is_value, layout.column(i)))
        ]

    def series(self, end: float) -> Series:
        layout, time = self._layout, self._time_column()
        value = self._value_column(time)
        gaps = self._gaps(value)
        # A gap keeps its time for now, so that all columns of a table of dates share one origin.
        layout.data = [
            row
            for row, cell in zip(layout.data, layout.column(time), strict=True)
            if cell or row.line not in gaps
        ]
        times, origin = self._times(time, end)
        times = [t for t, row in zip(times, layout.data, strict=True) if row.line not in gaps]
        layout.data = [row for row in layout.data if row.line not in gaps]
        values = self._parsed(value, self._numbers)
        if layout.footer:
            line, cells, *_ = layout.footer[0]
            self._notices.append(
                f"passed over the footer from line {line} on: {' '.join(cells)!r:.60}."
            )
        description = (
            f"times from {self._label(time)}, values from {self._label(value)}; "
            f"{len(times):,} rows, from ({times[0]:.10g}, {values[0]:.10g}) to "
            f"({times[-1]:.10g}, {values[-1]:.10g})"
        )
        return Series(times, values, description, self._notices, origin)

    def _gaps(self, index: int) -> set[int]:
        """Find the lines that have no reading in a column, and note that they are passed over."""
        layout = self._layout
        # A line without any separator is more likely cut short or mistyped, and stays refused.
        needed = "" if layout.separator in (None, BLANKS) else str(layout.separator)
        lines = [
            row.line
            for row, cell in zip(layout.data, layout.column(index), strict=True)
            if cell.lower() in _NO_READING and needed in row.text
        ]
        if len(lines) == len(layout.data):
            raise InputError(f"{self._label(index)} has no readings. Give another `column`.")
        if lines:
            self._notices.append(
                f"passed over {len(lines):,} of {len(layout.data):,} rows, which have no reading "
                f"in {self._label(index)}. The first is line {lines[0]}."
            )
        return set(lines)

    def _label(self, index: int) -> str:
        names, wanted = self._layout.names(index), self._options.get("column")
        return f"column {index}" + (
            f" ({(wanted if wanted in names else names[0])!r:.40})" if names else ""
        )

    def _named(self, key: str, given: Any) -> int:
        layout = self._layout
        if type(given) is int and 0 <= given < layout.width:
            return given
        found = [i for i in range(layout.width) if given in layout.names(i)]
        found = found or [
            i for i in range(layout.width) if str(given).lower() in map(str.lower, layout.names(i))
        ]
        if len(found) > 1:
            raise InputError(
                f"{key}: {given!r} heads columns {found[0]} and {found[1]}. Give one number."
            )
        if not found:
            names = [name for i in range(layout.width) for name in layout.names(i)]
            raise InputError(
                f"{key}: the table has no column {given!r:.40}. Give a heading, or a number from 0 "
                f"to {layout.width - 1}. {suggest(given, names) if names else ''}"
            )
        return found[0]

    def _time_column(self) -> int:
        """The first, unless that counts the rows or the headings point to another."""
        if "time" in self._options:
            return self._named("time", self._options["time"])
        layout, (first, *others) = self._layout, self._filled
        timed = [i for i in self._filled if any(map(_OF_TIMES.fullmatch, layout.names(i)))]
        if first in timed or self._has_dates(first):
            return first
        timed = [i for i in others if self._has_dates(i)] or timed
        is_index = bool(layout.headings) and all(map(_OF_ROWS.fullmatch, layout.names(first)))
        is_index &= len(others) > 1
        if timed and (is_index or first == self._column_by_heading() or not self._rises(first)):
            return timed[0]
        rivals = timed or others[:1] * (is_index and counts_rows(layout.column(first)))
        for rival in (i for i in rivals if self._rises(i) and self._column_by_heading() != i):
            raise InputError(
                f"the times may be {self._label(first)}, which begins {self._start(first)}, or "
                f"{self._label(rival)}, which begins {self._start(rival)}. Add time = {first} or "
                f"time = {rival} beside `table`."
            )
        return first

    def _column_by_heading(self) -> int | None:
        given = self._options.get("column")
        return self._named("column", given) if isinstance(given, str) else None

    def _start(self, index: int) -> str:
        return ", ".join(self._layout.column(index)[:3])

    def _has_dates(self, index: int) -> bool:
        cell = self._layout.column(index)[0]
        return notation.is_value(cell) and not notation.readings(cell)

    def _rises(self, index: int) -> bool:
        found = [
            max(notation.readings(cell).values(), default=0) for cell in self._layout.column(index)
        ]
        return found == sorted(found)

    def _value_column(self, time: int) -> int:
        """A number counts from the column of the times."""
        given, layout = self._options.get("column"), self._layout
        others = [i for i in self._filled if i != time]
        if len(others) > 1 and layout.headings:
            others = [
                i for i in others if i > time or not all(map(_OF_ROWS.fullmatch, layout.names(i)))
            ]
        if given is None and len(others) == 1:
            return others[0]
        if type(given) is int and 1 <= given < layout.width - time:
            return time + given
        if isinstance(given, str) and (found := self._named("column", given)) != time:
            return found
        names = [name for i in others for name in layout.names(i)[:1]]
        raise InputError(
            f"column: the table has {len(others)} columns after the times. Give one by its "
            f"heading, or by its number from 1. {suggest(given, names) if names else ''}"
        )

    def _parsed(self, index: int, parse: Any) -> Any:
        cells = self._layout.column(index)
        try:
            return parse(cells)
        except BadCell as bad:
            what = f"{cells[bad.index]!r:.30}" if cells[bad.index] else "no value"
            advice = bad.advice or "Give a time and a value as numbers, or remove the line."
            raise InputError(
                f"line {self._layout.data[bad.index].line} has {what} in {self._label(index)}. "
                + advice
            ) from None

    def _numbers(self, cells: Sequence[str]) -> list[float]:
        def others() -> set[str]:
            rows = self._layout.data
            marks = notation.marks_in(notation.readings(cell) for row in rows for cell in row.cells)
            # Programs that write commas or blanks between cells do not group digits with points.
            is_plain = self._layout.separator in (",", BLANKS) and not any("," in c for c in cells)
            return marks or ({"."} if is_plain else set())

        return notation.numbers(cells, self._options.get("decimal"), others)

    def _times(self, index: int, end: float) -> tuple[list[float], datetime | None]:
        options, origin = self._options, None
        if not (self._has_dates(index) or "dates" in options):
            for key in options.keys() & {"unit", "origin"}:
                raise InputError(f"{key}: it is for dates, and the times are numbers. Remove it.")
            return self._parsed(index, self._numbers), None
        unit, since = options.get("unit", "s"), "0:00"
        if notation.CLOCK.fullmatch(self._layout.column(index)[0]) and "dates" not in options:
            seconds = self._parsed(index, notation.durations)
        else:
            dates = self._parsed(index, lambda cells: notation.moments(cells, options.get("dates")))
            origin = notation.origin_of(options["origin"]) if "origin" in options else dates[0]
            if len({each.tzinfo is None for each in (origin, *dates)}) > 1:
                raise InputError("some dates, or the origin, lack the time zone. Give all one.")
            seconds, since = (
                [(each - origin).total_seconds() for each in dates],
                origin.isoformat(" "),
            )
        if "unit" not in options and end < _SHORT_RUN * seconds[-1]:
            raise InputError(
                f'its dates end at t = {seconds[-1]:g} with unit = "s", and at '
                f'{seconds[-1] / 86400:g} with unit = "d". The run ends at {end:g}. Add its unit '
                f"beside `table`: {', '.join(notation.UNITS)}."
            )
        length = notation.seconds_in(unit)
        if not options.keys() >= {"unit", "origin"}:
            self._notices.append(
                f"its dates count in {unit} from {since}. `unit` and `origin` change that."
            )
        return [each / length for each in seconds], None if "origin" in options else origin
