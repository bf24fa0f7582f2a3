"""The cells of a table, from text in any dialect or from a workbook."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import date, time
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from hpc_asfem.case.casefile import OTHER_WORKBOOKS, WORKBOOKS
from hpc_asfem.case.notation import CLOCK, Stored, is_date, is_value
from hpc_asfem.errors import InputError, suggest
from hpc_asfem.text import decode

MAX_ROWS, MAX_BYTES = 2_000_000, 500_000_000
BLANKS = " "
_SEPARATORS = (";", "\t", "|", ",", BLANKS)  # Of two that serve alike, the first is taken.
# A spreadsheet's errors begin with # too.
_COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/?[AV]\b|#{3,}[,;\t]\S)(#+|%+|//|!)")
_WORD = re.compile(r'"[^"]*"|[^ \t]+(?: (?=[\[(])[^ \t]+)?')  # With a unit behind it.
_SAMPLE = 300  # Lines from each end, which show the separator.


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False
    text: str = ""


class Sheet(NamedTuple):
    rows: list[Row]
    """Without the blank ones."""
    separator: str | None


def read_sheet(path: Path, name: Any) -> Sheet:
    """`name` picks a sheet of a workbook."""
    try:
        if path.suffix.lower() in OTHER_WORKBOOKS:
            raise InputError("this type of workbook is not read. Save it as .xlsx or .csv.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"it is over {MAX_BYTES / 1e6:.0f} MB. Keep the columns that you need."
            )
        if path.suffix.lower() in WORKBOOKS:
            return Sheet(_of_workbook(path, name), None)
        if name is not None:
            raise InputError("it is text, and has no `sheet`. Remove the key.")
        return _of_text(decode(path.read_bytes()))
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}). Check its name.") from None


def _check_length(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"it has over {MAX_ROWS:,} rows. Keep fewer, or means over longer times.")


def _of_text(text: str) -> Sheet:
    _check_length(text.count("\n") - 1)
    lines = [line for line in text.split("\n") if _has_cells(line)]
    ends = "\n".join(lines[:_SAMPLE] + lines[_SAMPLE:][-_SAMPLE:])

    def merit(separator: str) -> tuple[int, int]:
        sample = [line for _, line in _records(ends, separator) if not _COMMENT.match(line)]
        rows = [[is_value(cell) for cell in _splitter(separator)(line) if cell] for line in sample]
        rows = [row for row in rows if sum(row) > 1]
        return len(rows), -sum(row.count(False) for row in rows)

    separator = max(_SEPARATORS, key=merit)
    split, rows = _splitter(separator), []
    for number, line in _records(text, separator):
        if mark := _COMMENT.match(line):
            line = BLANKS * mark.end() + line[mark.end() :]
        rows.append(Row(number, split(line), bool(mark), line))
    return Sheet([row for row in rows if row.cells], separator)


def _has_cells(line: str) -> bool:
    return bool(re.search(r'[^\s,;|"\u200b]', line)) and not re.match('"?sep=', line)


def _records(text: str, separator: str) -> Iterator[tuple[int, str]]:
    """Yield each row's first line number and its text. A line break within quotes becomes a blank.

    Only a cell that both starts and ends with a quote counts, so an inch mark swallows no rows.
    """
    if '"' in text:
        between = re.escape(separator + "\t" * (separator == BLANKS))
        quoted = rf'(?<![^\n{between}]) *"(?:[^"]|"")*+"(?= *(?:[{between}]|$))'
        text = re.sub(
            rf"(?m)^{_COMMENT.pattern}.*|{quoted}",
            lambda found: found[0] if found[1] else found[0].replace("\n", "\r"),
            text,
        )
    number = 1
    for line in text.split("\n"):
        if _has_cells(line):
            yield number, line.replace("\r", BLANKS)
        number += 1 + line.count("\r")


def _splitter(separator: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        if separator == BLANKS:
            cells = [word.strip('"') for word, _ in words(line)]
        elif '"' in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        else:
            cells = line.split(separator)
        return _trimmed([cell.strip() for cell in cells])

    return split


def words(line: str) -> list[tuple[str, range]]:
    """Between blanks, each with its place. A date and its time of day are one."""
    found: list[tuple[str, range]] = []
    for match in _WORD.finditer(re.sub(r"(?<!\d)\s|\s(?!\d{3}\b)", " ", line.expandtabs())):
        word, start = match[0], match.start()
        if (
            found
            and is_date(found[-1][0])
            and (CLOCK.fullmatch(word) or word.upper() in ("AM", "PM"))
        ):
            before, place = found.pop()
            word, start = f"{before} {word}", place.start
        found.append((word, range(start, match.end())))
    return found


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _of_workbook(path: Path, name: Any) -> list[Row]:
    import openpyxl  # Slow to import.

    try:
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        sheets = {
            each.title: _rows_of(each) for each in book.worksheets if name in (None, each.title)
        }
        titles = book.sheetnames
        book.close()
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"it is no workbook ({error!s:.80}). Save it again as .xlsx.") from None
    if not sheets:
        raise InputError(f"it has no sheet {name!r}. {suggest(name, titles)}")
    filled = [
        title
        for title, rows in sheets.items()
        if any(sum(map(is_value, r.cells)) > 1 for r in rows)
    ]
    if len(filled) > 1:
        raise InputError(
            f"the sheets {' and '.join(map(repr, filled[:5]))} have numbers. Pick one, as in "
            f'sheet = "{filled[0]}".'
        )
    return sheets[(filled or [*sheets])[0]]


def _rows_of(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some programs write wrong ones.
    lines: Iterator[Sequence[Any]] = islice(sheet.iter_rows(values_only=True), MAX_ROWS + 2)
    rows = [Row(line, _trimmed(list(map(_cell, cells)))) for line, cells in enumerate(lines, 1)]
    _check_length(len(rows) - 1)
    return [row for row in rows if row.cells]


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if type(value) in (int, float):
        return Stored(repr(value))
    return "" if value is None else str(value).strip()
