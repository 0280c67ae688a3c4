"""A file's cells, before any meaning is given to them."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, repeat
from pathlib import Path

import numpy as np

from pb_controller.files.tables.rows import Row, Rows
from pb_proto.errors import InputError

MAX_ROWS = 1_000_000
MAX_COLUMNS = 256
MAX_CELLS = 16_000_000
# The header must be among this many rows that are not empty.
HEAD_ROWS = 40
# A comma comes late, because it may also be a decimal mark.
SEPARATORS = ("\t", ";", "|", ",", " ")

_HEAD_CHARACTERS = 1 << 18
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+(?:\s[(\[][^\s)\]]*[)\]])?)')


@dataclass(frozen=True)
class Sheet:
    """One sheet of a workbook, or the points of a GeoJSON file."""

    name: str
    cells: list[Row]
    separator = ""

    def head(self) -> list[Row]:
        return self.cells[:HEAD_ROWS]

    def rows_from(self, line: int) -> Rows:
        return Rows.of(row for row in self.cells if row[0] >= line)

    def is_quoted(self, line: int) -> bool:
        return False


@dataclass(frozen=True)
class Delimited:
    """Text, as it would be with one particular separator."""

    path: Path
    text: str
    separator: str

    def head(self) -> list[Row]:
        """Line by line, so that a stray quote in a title spoils nothing."""
        lines = enumerate(self.text[:_HEAD_CHARACTERS].split("\n"), 1)
        rows = ((number, self._split_line(line)) for number, line in lines)
        return list(islice((row for row in rows if "".join(row[1]).strip()), HEAD_ROWS))

    def rows_from(self, line: int) -> Rows:
        """Without empty rows and comments."""
        rows = self._split(self._from(line).rstrip("\n"), line)
        suspects = [
            n for n, cell in enumerate(rows.column(0)) if cell.lstrip()[:1] in ("", "#", "`")
        ]
        return rows.without([n for n in suspects if _holds_no_data(rows[n][1])])

    def is_quoted(self, line: int) -> bool:
        return self._from(line).startswith('"')

    def _from(self, line: int) -> str:
        return "".join(self.text.split("\n", line - 1)[line - 1 :])

    def _split(self, text: str, first_line: int) -> Rows:
        if self.separator == " ":
            return Rows.of(enumerate(map(_split_at_spaces, text.split("\n")), first_line))
        if rows := self._split_plain(text, first_line):
            return rows
        try:
            return Rows.of(self._parse(text, first_line))
        except InputError:  # Perhaps only padding after closing quotes.
            padding = rf'" +(?=[{self.separator}\n]|$)'
            return Rows.of(self._parse(re.sub(padding, '"', text), first_line))

    def _split_plain(self, text: str, first_line: int) -> Rows | None:
        """The quick way, for text with no quotes, no padding and no overlong cell."""
        if '"' in text or f"{self.separator} " in text or "\n " in text or text.startswith(" "):
            return None
        lines = text.split("\n")
        if max(map(len, lines)) >= csv.field_size_limit():
            return None
        widths = np.fromiter(map(str.count, lines, repeat(self.separator)), np.int64) + 1
        del lines  # The cells take their memory.
        cells = text.replace("\n", self.separator).split(self.separator)
        return Rows.of_cells(cells, first_line + np.arange(len(widths)), widths)

    def _split_line(self, line: str) -> list[str]:
        if self.separator == " ":
            return _split_at_spaces(line)[:MAX_COLUMNS]
        cut = line[: csv.field_size_limit() - 1]
        cells = next(csv.reader([cut], delimiter=self.separator, skipinitialspace=True))
        return cells[:MAX_COLUMNS]

    def _parse(self, text: str, first_line: int) -> Iterator[Row]:
        # Strict, or an unclosed quote would swallow the rows below it without a word.
        reader = csv.reader(
            io.StringIO(text), delimiter=self.separator, skipinitialspace=True, strict=True
        )
        line = first_line
        try:
            for cells in reader:
                yield line, cells
                line = first_line + reader.line_num
        except csv.Error as error:
            cause = f"a quote is misplaced or never closed, or a cell is too long ({error})"
            raise InputError(cause, self.path, line) from None


Grid = Sheet | Delimited


def split_text(text: str, path: Path) -> list[Delimited]:
    """The text under each separator that it might have."""
    if text.count("\n") > MAX_ROWS + HEAD_ROWS:
        raise InputError(f"has more than the limit of {MAX_ROWS:,} rows", path)
    if max(text.count(separator) for separator in SEPARATORS) > MAX_CELLS:
        raise InputError(f"has more than the limit of {MAX_CELLS:,} cells", path)
    if text.lstrip()[:1] == "<" or re.match(r"\s*\[\s*[\[{]", text):
        raise InputError("looks like JSON or markup, not a table; save it as CSV", path)
    if declared := re.match(r'"?sep=([\t;|,])"?\n', text, re.IGNORECASE):
        return [Delimited(path, text[declared.end() - 1 :], declared[1])]
    return [Delimited(path, text, separator) for separator in SEPARATORS]


def is_comment(cells: list[str]) -> bool:
    """`#12` is not one: that is an id, and must be refused rather than dropped."""
    return cells[0].startswith("#") and cells[0][1:2] in ("", " ", "#")


def _holds_no_data(cells: list[str]) -> bool:
    """A table that was copied from Markdown may end with its fence."""
    return "".join(cells).strip() in ("", "```") or is_comment(cells)


def _split_at_spaces(line: str) -> list[str]:
    if '"' not in line and "(" not in line and "[" not in line:
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(line)]
