"""A sheet's headings, data and footer, and what stands in each of its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile

from hpc_asfem.case.notation import CLOCK, is_date, is_value
from hpc_asfem.case.sheets import BLANKS, Row, Sheet, words
from hpc_asfem.errors import InputError

_SAMPLE = 1000


class Layout:
    def __init__(self, sheet: Sheet) -> None:
        self.separator = sheet.separator
        rows = [row for row in sheet.rows if not row.is_comment]
        first, end = _extent(rows)
        self.data, self.footer = rows[first:end], rows[end:]
        above = [row for row in sheet.rows if row.line < self.data[0].line]
        if self.separator == BLANKS:
            self._align(above)
            above = [self._in_words(row) for row in above]
        elif self.separator == "\t":
            above = self._without_padding(above)
        self.width = max(map(_filled, self.data))
        #: Each has a cell for each column. The nearest comes first.
        self.headings = [each for row in reversed(above) if (each := self._heading(row))]
        self._check_width(above)
        self._join_dates_and_clocks()

    def column(self, index: int) -> list[str]:
        return [row.cells[index] if index < len(row.cells) else "" for row in self.data]

    def names(self, index: int) -> list[str]:
        return [each[index] for each in self.headings if each[index]]

    def _heading(self, row: Row) -> list[str] | None:
        if row.is_comment and (all(map(is_value, row.cells)) or len(row.cells) != self.width):
            return None
        if len(row.cells) == self.width - 1 > 1 and self._has_row_names():
            return ["", *row.cells]
        return row.cells[: self.width] if len(row.cells) >= self.width else None

    def _has_row_names(self) -> bool:
        """R gives them no heading. Between commas they are quoted, and decimals are not."""
        is_quoted = self.data[0].text.lstrip().startswith('"')
        return is_quoted or (self.separator != "," and counts_rows(self.column(0)))

    def _check_width(self, above: Sequence[Row]) -> None:
        """Commas within numbers would pass for more cells."""
        if self.separator != "," or self.headings:
            return
        named = [len(row.cells) for row in above[-1:] if len(row.cells) > 1 and not row.is_comment]
        width = named[0] if named else Counter(map(_filled, self.data)).most_common(1)[0][0]
        for row in (row for row in self.data if _filled(row) > width):
            raise InputError(
                f"line {row.line} has {_filled(row)} cells, where {width} are expected. If its "
                "numbers hold commas, put them in quotes or save it with semicolons. Otherwise "
                "give each column a heading."
            )

    def _align(self, above: Sequence[Row]) -> None:
        """Between blanks a gap leaves no trace, but for where the other cells stand."""
        full = max(self.data, key=_filled)
        places = [place for _, place in words(full.text)[: _filled(full)]]
        for row in above[-1:]:
            named = [place for _, place in words(row.text)]
            found = {_columns_of(each, named) for each in self.data[:_SAMPLE]}
            if len(named) > len(places) and None not in found and len(found) > 1:
                places = named
        for index, row in enumerate(self.data):
            if len(row.cells) < len(places):
                if (columns := _columns_of(row, places)) is None:
                    raise InputError(
                        f"line {row.line} has {len(row.cells)} of {len(places)} cells, and which "
                        "is missing does not show. Fill it in, or remove the line."
                    )
                cells = dict(zip(columns, row.cells, strict=True))
                self.data[index] = row._replace(
                    cells=[cells.get(i, "") for i in range(len(places))]
                )

    def _in_words(self, row: Row) -> Row:
        """Headings of several words stand further apart than those."""
        apart = re.split(r"\s{2,}|\t", row.text.strip())
        width = max(map(_filled, self.data))
        return row._replace(cells=apart) if len(row.cells) > width == len(apart) else row

    def _without_padding(self, above: list[Row]) -> list[Row]:
        """Several tabs may only line the columns up."""
        packed = [
            row._replace(cells=list(filter(None, row.cells))) for row in (*above[-1:], *self.data)
        ]
        is_padded = any(len(row.cells) > len(packed[-1].cells) for row in self.data)
        if is_padded and len({len(row.cells) for row in packed}) == 1:
            self.data = packed[-len(self.data) :]
            return [*above[:-1], *packed[: -len(self.data)]]
        return above

    def _join_dates_and_clocks(self) -> None:
        cells = self.data[0].cells
        for index in range(len(cells) - 1):
            if (
                is_date(cells[index])
                and ":" not in cells[index]
                and CLOCK.fullmatch(cells[index + 1])
            ):
                for each in (*(row.cells for row in self.data), *self.headings):
                    each[index : index + 2] = [" ".join(each[index : index + 2])]
                self.width -= 1
                return


def counts_rows(cells: Sequence[str]) -> bool:
    return cells[0] in ("0", "1") and all(c == str(i) for i, c in enumerate(cells, int(cells[0])))


def _filled(row: Row) -> int:
    """Up to its last number; notes may follow."""
    return next((i for i in range(len(row.cells), 0, -1) if is_value(row.cells[i - 1])), 0)


def _columns_of(row: Row, places: Sequence[range]) -> tuple[int, ...] | None:
    """If each of its cells stands under just one place."""
    under = [
        [i for i, place in enumerate(places) if place.start < own.stop and own.start < place.stop]
        for _, own in words(row.text)
    ]
    found = tuple(each[0] for each in under if len(each) == 1)
    return found if len(set(found)) == len(under) else None


def _extent(rows: Sequence[Row]) -> tuple[int, int]:
    """The first row of data, and the one after the last."""
    sample = [
        list(map(is_value, row.cells)) for row in (*rows[:_SAMPLE], *rows[_SAMPLE:][-_SAMPLE:])
    ]
    leads = Counter(each.index(True) for each in sample if sum(each) > 1)
    if not leads:
        few = "one column of numbers" if any(map(any, sample)) else "no row of numbers"
        raise InputError(f"it has {few}. Give times and values, as numbers or dates and numbers.")
    lead = min(index for index, count in leads.items() if count == max(leads.values()))

    def has_time(row: Row) -> bool:
        return any(map(is_value, row.cells[lead : lead + 1]))

    def has_value(row: Row) -> bool:
        return any(map(is_value, row.cells[lead + 1 :]))

    def is_footer(row: Row) -> bool:
        is_mistyped = has_value(row) and re.match(r"\W*\d", row.cells[lead])
        return not (has_time(row) or is_mistyped)

    first = next(i for i, row in enumerate(rows) if has_time(row) and has_value(row))
    # Below the headings, a row with a number in it is data, even if the rest is not.
    while first and (has_time(rows[first - 1]) or (first > 1 and has_value(rows[first - 1]))):
        first -= 1
    return first, len(rows) - len(list(takewhile(is_footer, reversed(rows))))
