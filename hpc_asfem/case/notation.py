"""Numbers and dates as people write them. Two readings are refused, and never guessed between."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import Any

from hpc_asfem.errors import InputError
from hpc_asfem.settings import check_choice

CLOCK = re.compile(r"(\d{1,5}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?( ?[AaPp][Mm]|Z|[-+]\d\d:?\d\d)?")
UNITS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "year": 365.25 * 86400}
_PLAIN = re.compile(
    r"[-+]?(\d+|(0\d*|\d{4,})?\.\d*|\d+\.(\d{0,2}|\d{4,}))([eE][-+]?\d+)?", re.ASCII
)
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?(?:\2\d\d?)?|\d\d?([-/. ])(?:\d\d?|[A-Za-z]{3})\3(?:\d{4}|\d\d))"
    r"(?:[T ]+(.+))?"
)
_DAYS = (
    "%Y/%m/%d",
    "%Y/%m",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%m/%d/%y",
    "%d/%b/%Y",
    "%d/%b/%y",
)
_GROUPS = "'’ \u00a0\u202f\u2009"


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group}{_GROUPS}])(?:\d\d\1)*\d{{3}}(?:\1\d{{3}})*"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{point}]\d*)?|[{point}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEANED = {
    point: str.maketrans(f"{point}dD", ".ee", _GROUPS + group) for point, group in (".,", ",.")
}


class Stored(str):
    """A number that a workbook holds as one, and so has one reading."""


def readings(cell: str) -> dict[str, float]:
    """Give the numbers that a cell could mean, by the decimal mark that gives each."""
    if isinstance(cell, Stored):
        return dict.fromkeys(".,", float(cell))
    if cell.endswith(","):
        return {}
    cell = cell.replace("−", "-").replace("–", "-")
    marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
    return {mark: float(cell.translate(_CLEANED[mark])) for mark in marks}


def is_date(cell: str) -> bool:
    found = _DATE.fullmatch(cell)
    return bool(found and (not found[4] or CLOCK.match(found[4])) and not readings(cell))


def is_value(cell: str) -> bool:
    """Whether it is a number or a time."""
    is_plain = cell[-1:].isdigit() and _PLAIN.fullmatch(cell)
    return bool(is_plain or readings(cell) or is_date(cell) or CLOCK.fullmatch(cell))


class BadCell(Exception):
    """A cell cannot be read. The error carries its place in the column, and advice for the user."""

    def __init__(self, index: int, advice: str = "") -> None:
        self.index, self.advice = index, advice


def marks_in(found: Iterable[dict[str, float]]) -> set[str]:
    """The decimal marks that some of these `readings` prove."""
    return {mark for each in found if len(each) == 1 for mark in each}


def numbers(
    cells: Sequence[str], decimal: str | None, others: Callable[[], set[str]]
) -> list[float]:
    """A cell such as 1,500 follows the rest of its column, or else the marks of the `others`."""
    found = list(map(readings, cells))
    if decimal:
        found = [{k: each[k] for k in each.keys() & {decimal}} for each in found]
    doubtful = [index for index, each in enumerate(found) if len(set(each.values())) != 1]
    marks = (marks_in(found) or others()) if doubtful else set()
    for index in doubtful:
        if not (both := found[index]):
            raise BadCell(index)
        if len(marks) != 1:
            raise BadCell(
                index,
                f'That is {both["."]:g} with decimal = ".", and {both[","]:g} with decimal = ",". '
                "Add that key beside `table`.",
            )
        found[index] = {mark: both[mark] for mark in marks}
    return [next(iter(each.values())) for each in found]


def moments(cells: Sequence[str], layout: Any) -> list[datetime]:
    """Dates, by a layout of strptime's, or by the one that fits them all and keeps their order."""
    if layout is not None:
        return _each(lambda cell: datetime.strptime(cell, str(layout)), cells)
    if re.match(r"\d{4}-\d\d-\d\d", cells[0]):
        try:
            return list(map(datetime.fromisoformat, cells))
        except ValueError:
            pass
    fits, failures = {}, []
    for day in _DAYS:
        if not ("." in cells[0][:3] and day.startswith("%m")):
            try:
                fits[day] = _each(lambda cell, day=day: _moment(cell, day), cells)
            except BadCell as failure:
                failures.append(failure)
    if not fits:
        raise max(failures, key=lambda failure: failure.index)
    ordered = {day: each for day, each in fits.items() if each == sorted(each)} or fits
    (first, one), *rest = ordered.items()
    for second, other in (pair for pair in rest if pair[1] != one):
        index = next(i for i, each in enumerate(one) if each != other[i])
        raise BadCell(
            index,
            f'That is {one[index]:%d %B %Y} with dates = "{_layout(first, cells[0])}", and '
            f'{other[index]:%d %B %Y} with dates = "{_layout(second, cells[0])}". Add that key '
            "beside `table`.",
        )
    return one


def _each(parse: Callable[..., Any], cells: Sequence[str]) -> list[Any]:
    found: list[Any] = []
    try:
        found.extend(map(parse, cells))
    except (ValueError, TypeError, re.error):
        raise BadCell(len(found)) from None
    return found


def _layout(day: str, cell: str) -> str:
    """Give the format for `strptime` of a cell with this order of day, month and year."""
    found = _DATE.fullmatch(cell)
    if not found:
        raise ValueError(cell)
    layout = day.replace("/", found[2] or found[3])
    if clock := CLOCK.fullmatch(found[4] or ""):
        suffix, seconds = clock[4] or "", clock[3] or ""
        is_half_day = suffix[-1:] in ("m", "M")
        layout += cell[found.end(1) : found.start(4)] + ("%I" if is_half_day else "%H") + ":%M"
        layout += ":%S" * bool(seconds) + f"{seconds[2:3]}%f" * (len(seconds) > 2)
        layout += " " * suffix.startswith(" ") + ("%p" if is_half_day else "%z" * bool(suffix))
    return layout


def _moment(cell: str, day: str) -> datetime:
    return datetime.strptime(cell, _layout(day, cell))


def durations(cells: Sequence[str]) -> list[float]:
    """Seconds, from hours:minutes or hours:minutes:seconds."""

    def seconds(cell: str) -> float:
        found = CLOCK.fullmatch(cell)
        if not found or found[4]:
            raise ValueError(cell)
        return (
            3600 * int(found[1]) + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))
        )

    return _each(seconds, cells)


def seconds_in(unit: Any) -> float:
    check_choice("unit", unit, list(UNITS))
    return UNITS[unit]


def origin_of(given: Any) -> datetime:
    try:
        return datetime.fromisoformat(given)
    except (TypeError, ValueError):
        raise InputError(
            f'origin: got {given!r:.40}. Give a date in quotes, as "2024-03-01".'
        ) from None
