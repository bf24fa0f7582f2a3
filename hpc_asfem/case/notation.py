"""The numbers and dates in a table's columns. A cell that has two readings is refused."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time
from functools import cached_property, lru_cache

import dateutil.parser

from hpc_asfem.errors import InputError

#: The groups are the hours, the minutes, the seconds, and AM, PM or the time zone.
CLOCK = re.compile(r"(\d{1,5}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?( ?[AaPp][Mm]|Z|[-+]\d\d:?\d\d)?")
_DATE = re.compile(
    r"(?P<day>\d{4}([-/.])\d\d?(?:\2\d\d?)?|\d\d?([-/. ])(?:\d\d?|[A-Za-z]{3})\3(?:\d{4}|\d\d))"
    r"(?:[T ]+(?P<clock>\d+:\d\d.*))?"
)
# A number with a decimal point. Its digits may be in groups of three or, as in India, of two.
_NUMBER = re.compile(
    r"[-+−–]?(?:(?:\d+|[1-9]\d{0,2}([,'’ \u00a0\u202f\u2009])(?:\d\d\1)*\d{3}(?:\1\d{3})*)"
    r"(?:\.\d*)?|\.\d+)(?:[eEdD][-+−–]?\d+)?",
    re.ASCII,
)
_FOR_FLOAT = str.maketrans("−–dD", "--ee", ",'’ \u00a0\u202f\u2009")
_SWAP_MARKS = str.maketrans(".,", ",.")
# The day is read by strict formats, because dateutil swaps day and month in any cell that needs it.
_DAY_FORMATS = (
    "%Y/%m/%d",
    "%Y/%m",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%d/%b/%Y",
    "%d/%b/%y",
)


class Stored(str):
    """A cell that a workbook holds as a number, so that its decimal mark is not in doubt."""


def readings(cell: str) -> dict[str, float]:
    """Give the numbers that a cell could mean, by the decimal mark that gives each."""
    if isinstance(cell, Stored):
        return dict.fromkeys(".,", float(cell))
    return {
        mark: float(text.translate(_FOR_FLOAT))
        for mark, text in ((".", cell), (",", cell.translate(_SWAP_MARKS)))
        if _NUMBER.fullmatch(text) and not cell.endswith(",")
    }


def is_value(cell: str) -> bool:
    """Tell whether a cell holds a number, a date or a time."""
    return bool(_NUMBER.fullmatch(cell) or readings(cell)) or is_time(cell)


def is_time(cell: str) -> bool:
    """Tell whether a cell holds a date or a time of day. 2024.03 counts as a number."""
    return bool(_DATE.fullmatch(cell) or CLOCK.fullmatch(cell)) and not readings(cell)


@dataclass(eq=False)
class Column:
    """One column of a table."""

    index: int
    headings: list[str]
    """The column's cell in each row of headings, from the nearest row upwards."""
    cells: dict[int, str]
    """The data, by line number."""

    def __str__(self) -> str:
        names = ", ".join(f"{name!r:.40}" for name in self.headings if name)
        return f"column {self.index} ({names})" if names else f"column {self.index}"

    @property
    def first(self) -> str:
        return next(iter(self.cells.values()))

    @cached_property
    def decimal_marks(self) -> set[str]:
        """The decimal marks of the cells that have only one reading."""
        found = map(readings, self.cells.values())
        return {mark for each in found if len(each) == 1 for mark in each}

    def error(
        self, line: int, advice: str = "Give a time and a value as numbers, or remove the line."
    ) -> InputError:
        """Make the error for a cell that cannot be read."""
        what = f"{self.cells[line]!r:.30}" if self.cells[line] else "no value"
        return InputError(f"line {line} has {what} in {self}. {advice}")


def durations(column: Column) -> list[float]:
    """Read hours:minutes or hours:minutes:seconds, as seconds."""
    found = []
    for line, cell in column.cells.items():
        clock = CLOCK.fullmatch(cell)
        if not clock or clock[4]:
            raise column.error(line)
        hours, minutes, seconds, _ = clock.groups("0")
        found.append(3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", ".")))
    return found


def dates(column: Column, given: object) -> list[datetime]:
    """Read dates in the given format, or else in the one that fits all and keeps their order."""
    formats = [str(given)]
    if given is None:
        separator = column.first.lstrip("0123456789")[:1]
        formats = [each.replace("/", separator) for each in _DAY_FORMATS]
        # Where points separate the parts of a date, the month never comes first.
        formats = [each for each in formats if not each.startswith("%m.")]
    fits: dict[str, list[datetime]] = {each: [] for each in formats}
    for line, cell in column.cells.items():
        for each in list(fits):
            try:
                fits[each].append(_date(cell, each))
            except (ValueError, re.error):
                del fits[each]
        if not fits:
            raise column.error(line)
    if len({each.tzinfo is None for found in fits.values() for each in found}) > 1:
        raise InputError("some dates lack the time zone. Give all one.")
    ordered = {each: found for each, found in fits.items() if found == sorted(found)}
    (chosen, found), *rivals = (ordered or fits).items()
    for rival, others in rivals:
        for line, one, other in zip(column.cells, found, others, strict=True):
            if one != other:
                raise column.error(
                    line,
                    f'That is {one:%d %B %Y} with dates = "{chosen}", and {other:%d %B %Y} with '
                    f'dates = "{rival}". Add that key beside `table`.',
                )
    return found


def _date(cell: str, form: str) -> datetime:
    """Read a date by a format of `strptime`, which may leave out the time of day."""
    if form == "%Y-%m-%d":
        with suppress(ValueError):
            return datetime.fromisoformat(cell)  # This is many times faster.
    found = _DATE.fullmatch(cell)
    if found and CLOCK.fullmatch(found["clock"] or "") and not re.search("%[HIX]", form):
        return datetime.combine(datetime.strptime(found["day"], form), _time_of_day(found["clock"]))
    return datetime.strptime(cell, form)


@lru_cache(maxsize=24 * 3600)
def _time_of_day(clock: str) -> time:
    try:
        return time.fromisoformat(clock)  # This is many times faster.
    except ValueError:
        return dateutil.parser.parse(clock).timetz()
