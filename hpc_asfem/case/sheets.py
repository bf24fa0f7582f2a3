"""The cells of a table, from a text file or from a workbook."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from hpc_asfem.case.casefile import OTHER_WORKBOOKS, WORKBOOKS
from hpc_asfem.case.notation import Stored, is_value
from hpc_asfem.errors import InputError, suggest
from hpc_asfem.text import decode

# A run with a million rows takes 0.8 GB (docs/case-files.md), and these limits keep that bounded.
MAX_ROWS, MAX_BYTES = 2_000_000, 500_000_000
#: So many lines from each end of a table show its layout. Titles and footers are far shorter.
SAMPLE = 1000
BLANKS = " "
#: A cell between blanks is quoted text, a date with its time, or a word with any unit behind it.
WORD = re.compile(
    r'(?i)"[^"]*"|date +time\b|\d+[-/.]\w+[-/.]\d+\s+\d+:\d\d\S*(?: [AP]M\b)?'
    r"|(?:\S|(?<=\d)[\u00a0\u202f\u2009](?=\d{3}\b))+(?: [\[(]\S+)?"
)
# A spreadsheet's errors, such as #DIV/0!, begin with # too, and are no comments.
_COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/?[AV]\b|#{3,}[,;\t]\S)(#+|%+|//|!)")
# A line is skipped if it has only separators, or is Excel's hint at the separator.
_SKIPPED = re.compile(r'[\s,;|"\u200b]*$|"?sep=')
# A quote within a cell, such as an inch mark, opens nothing.
_OPEN_QUOTE = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+$')


@dataclass(slots=True)
class Row:
    """A row that is not blank, without the empty cells at its end."""

    line: int
    cells: list[str]
    is_comment: bool = False
    text: str = ""


def read_rows(path: Path, sheet: Any) -> tuple[list[Row], str]:
    """Read a file's rows and the separator of their cells, which is empty for a workbook."""
    try:
        if path.suffix.lower() in OTHER_WORKBOOKS:
            raise InputError("this type of workbook is not read. Save it as .xlsx or .csv.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(
                f"it is over {MAX_BYTES / 1e6:.0f} MB. Keep the columns that you need."
            )
        if path.suffix.lower() in WORKBOOKS:
            return _workbook_rows(path, sheet), ""
        if sheet is not None:
            raise InputError("it is text, and has no `sheet`. Remove the key.")
        lines = decode(path.read_bytes()).rstrip("\n\x1a\0").split("\n")
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}). Check its name.") from None
    _check_length(lines)
    separator = _separator(lines[:SAMPLE] + lines[SAMPLE:][-SAMPLE:])
    return list(_text_rows(lines, separator)), separator


def length(row: Row, separator: str) -> int:
    """Count the cells in a row of a text file, with the empty ones at its end."""
    if separator == BLANKS:
        return len(row.cells)
    cells = next(csv.reader([row.text], delimiter=separator, skipinitialspace=True))
    return max(len(cells), len(row.cells))  # The text lacks further lines of a quoted cell.


def _check_length(rows: list[Any]) -> None:
    if len(rows) > MAX_ROWS + 1:
        raise InputError(f"it has over {MAX_ROWS:,} rows. Keep fewer, or means over longer times.")


def _separator(lines: list[str]) -> str:
    """Choose the separator that gives most rows two values, and then leaves the least text.

    Of two separators that serve alike, the earlier in the list is chosen. The sniffers of `csv` and
    CleverCSV do not serve here: both split some tables at their decimal commas, or at a title's.
    """

    def merit(separator: str) -> tuple[int, int]:
        rows = (_split(line, separator) for line in lines if not _COMMENT.match(line))
        kinds = [[is_value(cell) for cell in cells if cell] for cells in rows]
        data = [row for row in kinds if sum(row) > 1]
        return len(data), -sum(row.count(False) for row in data)

    return max([";", "\t", "|", ",", BLANKS], key=merit)


def _text_rows(lines: list[str], separator: str) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        if comment := _COMMENT.match(line):
            line = BLANKS * comment.end() + line[comment.end() :]
        if _SKIPPED.match(line):
            continue
        if comment or line.count('"') % 2 == 0 or not _OPEN_QUOTE.search(line):
            cells = _split(line, separator)
        else:
            # A quoted cell may go on in the next lines. Each line break becomes a blank.
            record = chain([line], (BLANKS + more for _, more in numbered))
            try:
                cells = _csv_cells(record, separator, strict=True)
            except csv.Error:
                raise InputError(
                    f"line {number} opens a quote that does not close at the end of a cell. "
                    "Close it, or remove it."
                ) from None
        yield Row(number, cells, bool(comment), line)


def _split(line: str, separator: str) -> list[str]:
    if separator == BLANKS:
        return [word.strip('"') for word in WORD.findall(line)]
    return _csv_cells([line], separator) if '"' in line else _trimmed(line.split(separator))


def _csv_cells(lines: Iterable[str], separator: str, strict: bool = False) -> list[str]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    return _trimmed(next(reader))


def _trimmed(values: Iterable[Any]) -> list[str]:
    cells = list(map(_cell, values))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cell(value: Any) -> str:
    if type(value) in (int, float):
        return Stored(value)
    return "" if value is None else str(value).strip()


def _workbook_rows(path: Path, name: Any) -> list[Row]:
    """Read the sheet of this name, or else the only one that has numbers."""
    import openpyxl  # It is slow to import.

    sheets = {}
    try:
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        for sheet in book.worksheets:
            if name in (None, sheet.title):
                sheet.reset_dimensions()  # Some programs write wrong ones.
                sheets[sheet.title] = list(map(_trimmed, islice(sheet.values, MAX_ROWS + 2)))
        book.close()
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"it is no workbook ({error!s:.80}). Save it again as .xlsx.") from None
    if not sheets:
        raise InputError(f"it has no sheet {name!r}. {suggest(name, book.sheetnames)}")
    filled = [
        title for title, rows in sheets.items() if any(sum(map(is_value, row)) > 1 for row in rows)
    ]
    if len(filled) > 1:
        raise InputError(
            f"the sheets {' and '.join(map(repr, filled[:5]))} have numbers. Pick one, as in "
            f'sheet = "{filled[0]}".'
        )
    rows = sheets[(filled or list(sheets))[0]]
    _check_length(rows)
    return [Row(line, cells) for line, cells in enumerate(rows, 1) if cells]
