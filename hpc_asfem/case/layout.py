"""Finding the headings, the data and the footer among a table's rows."""

import re
from collections.abc import Iterable
from statistics import mode, multimode
from typing import NamedTuple

from hpc_asfem.case.notation import CLOCK, Column, is_time, is_value
from hpc_asfem.case.sheets import BLANKS, SAMPLE, WORD, Row, length
from hpc_asfem.errors import InputError

#: R quotes a row's name, and none of the numbers that follow.
_QUOTED_NAME = re.compile(r'"[^"]*"(?:"[^"]*"|[^"\d])*+\d')


class Table(NamedTuple):
    """The columns end with the last that holds a number or a date."""

    columns: list[Column]
    separator: str
    data: list[Row]
    footer: list[Row]


def arrange(rows: list[Row], separator: str) -> Table:
    """Sort the cells of the rows into columns with headings."""
    body = [row for row in rows if not row.is_comment]
    first, end = _extent(body)
    data = body[first:end]
    above = [row for row in rows if row.line < data[0].line]
    if separator == BLANKS:
        _align(above, data)
    elif separator == "\t":
        _remove_padding(above[-1:] + data)
    width = max(map(_width, data))
    # R gives its row names no heading. It quotes them, or else they count the rows.
    has_row_names = data[0].text.lstrip().startswith('"') or (
        separator != "," and counts_rows(row.cells[0] for row in data)
    )
    if above and separator:
        _head_row_names(above[-1], data, width, separator)
    headings = []
    for row in reversed(above):
        if row.is_comment and (all(map(is_value, row.cells)) or len(row.cells) != width):
            continue
        if len(row.cells) >= width:
            headings.append(row.cells)
        elif has_row_names and len(row.cells) == width - 1 > 1:
            headings.append(["", *row.cells])
    if separator == "," and not headings:
        _check_commas(above, data)
    for row in data:
        row.cells += [""] * (width - len(row.cells))
    if (index := _date_before_clock(data[0].cells[:width])) is not None:
        width -= 1
        for cells in headings + [row.cells for row in data]:
            cells[index : index + 2] = [" ".join(cells[index : index + 2])]
    columns = [
        Column(i, [cells[i] for cells in headings], {row.line: row.cells[i] for row in data})
        for i in range(width)
    ]
    return Table(columns, separator, data, body[end:])


def counts_rows(cells: Iterable[str]) -> bool:
    """Tell whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    found = list(cells)
    return any(all(cell == str(i) for i, cell in enumerate(found, start)) for start in (0, 1))


def _head_row_names(heading: Row, data: list[Row], width: int, separator: str) -> None:
    """Give R's row names an empty heading, where columns of text hide that they lack one.

    If it could as well be the last column that lacks a heading, the table is refused.
    """
    count, first = len(heading.cells), data[0]
    named = length(heading, separator)
    if count < width or any(length(row, separator) <= named for row in data[:SAMPLE]):
        return
    is_quoted = _QUOTED_NAME.match(first.text)
    is_numbered = is_quoted and first.cells[0].isdigit()
    may_be_named = is_quoted or all(row.cells[0] == str(i) for i, row in enumerate(data, 1))
    # Without any text in the last cell, the rows may just end with their separator.
    has_text = any(len(row.cells) > count or row.text.endswith('""') for row in data)
    if is_numbered and has_text:
        heading.cells.insert(0, "")
    elif is_numbered or (may_be_named and has_text and width > 2):
        raise InputError(
            f"its rows have more cells than line {heading.line} has headings. Either the first "
            "column lacks one, as R's row names do, or the last. Give each column a heading, "
            "or in R save it with row.names = FALSE."
        )


def _width(row: Row) -> int:
    """Count a row's cells up to its last value. Notes may follow."""
    return next((i for i in range(len(row.cells), 0, -1) if is_value(row.cells[i - 1])), 0)


def _extent(rows: list[Row]) -> tuple[int, int]:
    """Find the first row of data, and the row after the last."""
    sample = [list(map(is_value, row.cells)) for row in rows[:SAMPLE] + rows[SAMPLE:][-SAMPLE:]]
    starts = [kinds.index(True) for kinds in sample if sum(kinds) > 1]
    if not starts:
        few = "one column of numbers" if any(map(any, sample)) else "no row of numbers"
        raise InputError(f"it has {few}. Give times and values, as numbers or dates and numbers.")
    lead = min(multimode(starts))  # Most rows have their first value in this column.

    def has_time(row: Row) -> bool:
        return any(map(is_value, row.cells[lead : lead + 1]))

    def has_value(row: Row) -> bool:
        return _width(row) > lead + 1

    def is_footer(row: Row) -> bool:
        is_mistyped = has_value(row) and re.match(r"\W*\d", row.cells[lead])
        return not (has_time(row) or is_mistyped)

    first = next(i for i, row in enumerate(rows) if has_time(row) and has_value(row))
    # Below the headings, a row with a number is data, so that a fault in it is reported.
    while first and (has_time(rows[first - 1]) or (first > 1 and has_value(rows[first - 1]))):
        first -= 1
    end = len(rows)
    while is_footer(rows[end - 1]):
        end -= 1
    return first, end


def _date_before_clock(cells: list[str]) -> int | None:
    """Find a column of dates whose times of day stand in the next column."""
    for index, cell in enumerate(cells[:-1]):
        if is_time(cell) and ":" not in cell and CLOCK.fullmatch(cells[index + 1]):
            return index
    return None


def _check_commas(above: list[Row], data: list[Row]) -> None:
    """Refuse a row with too many cells, because a comma within a number would make one more."""
    named = [len(row.cells) for row in above[-1:] if len(row.cells) > 1 and not row.is_comment]
    width = mode(named or map(_width, data))
    for row in data:
        if _width(row) > width:
            raise InputError(
                f"line {row.line} has {_width(row)} cells, where {width} are expected. If its "
                "numbers hold commas, put them in quotes or save it with semicolons. Otherwise "
                "give each column a heading."
            )


def _remove_padding(rows: list[Row]) -> None:
    """Drop the empty cells if all rows then have one length, as the tabs only line columns up."""
    if len({len(row.cells) - row.cells.count("") for row in rows}) == 1:
        for row in rows:
            row.cells = list(filter(None, row.cells))


def _align(above: list[Row], data: list[Row]) -> None:
    """Find the empty cells of a table between blanks from the positions of the other cells."""
    full = max(data, key=_width)
    width = _width(full)
    places = _words(full)[:width]
    if above and len(named := _words(above[-1])) > width:
        # If every row has a gap, only the headings show all the columns.
        patterns = {tuple(map(bool, _cells_under(row, named))) for row in data[:SAMPLE]}
        if len(patterns) > 1 and all(patterns):
            places = named
    for row in data:
        if (count := len(row.cells)) < len(places):
            row.cells = _cells_under(row, places)
            if not row.cells:
                raise InputError(
                    f"line {row.line} has {count} of {len(places)} cells, and which is missing "
                    "does not show. Fill it in, or remove the line."
                )
    width = max(map(_width, data))
    for row in above:
        # Headings of several words stand further apart than their words do.
        apart = re.split(r"\s{2,}|\t", row.text.strip())
        if len(row.cells) > len(apart) >= width:
            row.cells = apart


def _words(row: Row) -> list[re.Match[str]]:
    return list(WORD.finditer(row.text.expandtabs()))


def _cells_under(row: Row, places: list[re.Match[str]]) -> list[str]:
    """Give the row's word under each place, or nothing unless each word has a place of its own."""
    words = _words(row)
    cells = [
        "".join(word[0] for word in words if word.start() < at.end() and at.start() < word.end())
        for at in places
    ]
    cells = [cell.strip('"') for cell in cells]
    return cells if list(filter(None, cells)) == row.cells else []
