"""Which lines of a stream are the rows of its table, and their cells as text.

A row that may be units, a spacer or a note is judged by the code that reads a whole file. That code is given
the rows around it that have arrived.
"""

import codecs
import collections
import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ffgc.data.tables import delimited, layout
from ffgc.data.tables.cells import bare, fold, is_marker, is_text
from ffgc.data.tables.delimited import CELL, is_comment
from ffgc.data.tables.grid import Grid, filled
from ffgc.data.tables.table import Table
from ffgc.data.tables.text import decode, guess_code_page
from ffgc.errors import FFGError
from ffgc.streaming.feeding.lines import Lines
from ffgc.streaming.intake import Intake, Warn

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_AROUND = 8  # Rows beside a doubtful one that help to judge it.
_FARTHEST = 1 << 16  # Lines that are read ahead, at most.
_SAMPLED = 1000  # Rows that may settle the decimal mark, or the order of day and month, for those above.
_TALLEST = 100  # Lines in one row.
_NAMED_ROWS = 3  # So many rows must each have a cell more than the header, for those to be their names.


class _Lines(Grid):
    """A stream numbers its rows from 0, so a message calls these lines."""

    def place(self, index: int, column: int) -> str:
        return super().place(index, column).replace(f"{self.file}, row ", f"{self.file}, line ", 1)

    def fault(self, index: int, column: int, cause: str, hint: str) -> FFGError:
        return FFGError(f"{self.place(index, column)}: {cause}", hint=hint)


class _Record(NamedTuple):
    """A line, or the lines that a quoted cell runs over."""

    number: int  # Of its first line.
    size: int
    text: str
    cells: list[str] | None  # None if it is no row, as a comment is not.
    fault: FFGError | None = None

    @property
    def is_doubtful(self) -> bool:
        return self.cells is not None and not self.fault and layout.holds_only_notes(self.cells)

    @property
    def has_value(self) -> bool:
        return any(map(layout.is_value, self.cells or ()))


class Records:
    """Making one waits for the header and the first row, and takes the lines down to the header."""

    def __init__(self, lines: Lines, intake: Intake, warn: Warn) -> None:
        self._lines, self._name, self._warn = lines, lines.name, warn
        self._wanted = intake.wanted
        self._words = [*self._wanted, *(value for _, value in intake.where if isinstance(value, str))]
        self._markers = [marker for column in intake.columns for marker in column.markers]
        self._is_labelled = bool(intake.by)
        self._code_page: str | None = None
        self.header, self._delimiter, end = self._find_header()
        intake.settle_columns(Table(Grid(self._name, self.header, [], [])))
        self._wanted = intake.wanted
        top = [lines.take().removeprefix(codecs.BOM_UTF8) for _ in range(end)]
        self._header_text = self._lenient(top[-1])
        # A logger that restarts repeats its titles too.
        self._titles = {line for line in top if layout.is_note(self._lenient(line))}
        self._last_named = max((k for k, name in enumerate(self.header) if name), default=0)
        self._recent: collections.deque[bytes] = collections.deque(maxlen=_AROUND)
        self._at_top = True  # Whether no value has come since a header.
        self._kept: dict[int, bool] = {}  # What was judged of the rows ahead, by their lines' numbers.
        self._units: set[int] = set()
        self.numeric: list[int] = []  # The columns in which a word makes a bad row. The caller sets them.
        self.provisional = False  # Whether the rows from here on rest on a last line that may yet grow,
        self.unsettled = False  # and whether further lines could change how they are read.

    def pass_over(self) -> bytes:
        """Take a line that was filtered in an earlier run."""
        self._at_top = False
        self._recent.append(line := self._lines.take())
        return line

    def __iter__(self) -> Iterator[tuple[list[bytes], Grid | FFGError | None]]:
        """The lines of each record, with its one row, or why that cannot be read, or None for no row."""
        lines = self._lines
        while lines.wait_for() is not None:
            record = self._record(0)
            is_row = self._is_row(record)
            self.provisional |= lines.is_cut(record.size - 1)
            row = self._row(record) if is_row else None
            self._recent += (taken := [lines.take() for _ in range(record.size)])
            yield taken, row

    def rows_ahead(self) -> list[list[str]]:
        """The cells of the next rows that have arrived whole, and have a cell for each column."""
        records = itertools.islice(self._ahead(False), _SAMPLED)
        rows = (record.cells for record in records if not self._is_cut(record))
        return [row for row in rows if row and len(row) >= len(self.header)]

    def next_row(self) -> Grid | FFGError:
        """The line that has arrived next, read as a row but not taken."""
        return self._row(self._record(0))

    def _find_header(self) -> tuple[list[str], str, int]:
        """The header, the delimiter and the header's last line, from as few lines as show them."""
        lines, wanted, source, searched = self._lines, self._wanted, list[str](), 0
        while True:
            if (line := lines.wait_for(len(source))) is not None:
                source.append(self._lenient(line))
                if is_comment(source[-1]) and len(source) < _FARTHEST:
                    continue
                searched += 1
            last = line is None or searched > layout.SEARCHED_ROWS
            try:
                delimiter, header, end, _ = delimited.detect(self._name, source, wanted)
            except FFGError:
                cells = re.split(r"[,;|\s]+", source[-1]) if source else []
                if last or (layout.has_number(cells) and not any(map(is_text, cells))):
                    raise
                continue
            cells = _split(source[-1], delimiter) or []
            if layout.has_number(cells):
                found = layout.matches(header, wanted) or len(cells) == len(header)
            else:  # The line that looks like the header may be a title, with the true one still to come.
                is_open = not filled(cells) or layout.matches(cells, wanted)
                found = layout.matches(header, wanted) and not (is_open and self._has_whole(len(source)))
            if last or (found and len(source) > end):
                break
        if (raw := lines.arrived(end - 1)) and not all(map(str.isascii, wanted)):
            self._code_page = guess_code_page(raw, self._words)
        return self._with_row_names(header, delimiter, source, end), delimiter, end

    def _has_whole(self, ahead: int) -> bool:
        return self._lines.arrived(ahead) is not None and not self._lines.is_cut(ahead)

    def _with_row_names(self, header: list[str], delimiter: str, source: list[str], end: int) -> list[str]:
        """R and pandas leave the header one name short. One row shows that only by quotes or an indent."""
        if not (source[-1].startswith('"') or (delimiter in CELL and source[end - 1].startswith(" "))):
            if not self._has_whole(end + _NAMED_ROWS - 1):
                return header
            source = [self._lenient(self._lines.arrived(k) or b"") for k in range(end + _NAMED_ROWS)]
        with contextlib.suppress(FFGError):
            grid = delimited.read_text("\n".join(source), self._name, self._wanted)
            if grid.header == ["", *header]:
                self._pass_on(grid)
                return grid.header
        return header

    def _record(self, ahead: int) -> _Record:
        """The one that starts with this line, which has arrived."""
        lines = self._lines
        record = self._parse(lines.arrived(ahead) or b"", lines.number + ahead + 1)
        text, size = record.text, 1
        while record.fault and '"' in text and size < _TALLEST:
            if (line := lines.arrived(ahead + size)) is None:
                if not ahead and lines.ends_before(size):
                    self.provisional = self.unsettled = True
                break
            more = self._lenient(line)
            if '"' not in more and more.count(self._delimiter) >= len(self.header) - 1:
                break  # A row of its own, so the quote above it is a stray one.
            text, size = f"{text}\n{more}", size + 1
            if (cells := _split(text, self._delimiter)) is not None:
                if delimited.looks_like_rows(text.split("\n"), self._delimiter, len(self.header)):
                    break
                return _Record(record.number, size, text, cells)
        return record

    def _parse(self, line: bytes, number: int) -> _Record:
        try:
            text = self._text(line, number)
        except FFGError as error:
            return _Record(number, 1, "", [], FFGError(error.message, hint=error.hint))
        if line.removeprefix(codecs.BOM_UTF8) in self._titles:
            return _Record(number, 1, text, None)
        if is_comment(text):
            return _Record(number, 1, text, delimited.tagged_row(self._grid([]), text) or None)
        if (cells := _split(text, self._delimiter)) is None:
            message = f"{self._name}, line {number}: a quoted cell is never closed"
            return _Record(number, 1, text, [], FFGError(message, hint="close the quote or remove it"))
        return _Record(number, 1, text, None if layout.repeats_header(cells, self.header) else cells)

    def _text(self, line: bytes, number: int) -> str:
        if control := _CONTROL.search(line):
            message = f"{self._name}, line {number} holds the control character U+{control[0][0]:04X}"
            raise FFGError(message, hint="send plain text in UTF-8")
        if line.isascii():
            return line.decode()
        code_page = self._code_page or guess_code_page(line, self._words)
        return decode(line, f"{self._name}, line {number}", code_page)

    def _lenient(self, line: bytes) -> str:
        try:
            return self._text(line, 0)
        except FFGError:
            return "?"

    def _is_row(self, record: _Record) -> bool:
        if record.cells is None:
            self._at_top |= not is_comment(record.text)
            return False
        if record.fault or layout.has_number(record.cells):
            self._at_top = False
            return True
        if self._is_labelled and not filled(record.cells):  # If it is a gap, the next label will show that.
            self._kept.pop(record.number, None)
            return False
        self._refuse_other_header(record)
        if self._at_top and record.has_value:
            self._at_top = False
        if self._at_top and record.number not in self._units and any(map(is_text, record.cells)):
            self._judge_units(record)
        if record.number in self._units:
            return False
        if record.number not in self._kept and record.is_doubtful:
            self._judge_spacers_and_notes()
        return self._kept.pop(record.number, True)

    def _refuse_other_header(self, record: _Record) -> None:
        """Taken for one bad row, it would leave the rows below it to be read from the wrong columns."""
        assert record.cells is not None
        wanted = set(map(fold, self._wanted))
        then, now = (
            [fold(c) if fold(c) in wanted else "" for c in row] for row in (self.header, record.cells)
        )
        is_moved = any(a != b for a, b in itertools.zip_longest(then, now, fillvalue=""))
        if is_moved and wanted <= set(now) and not self._lines.is_cut(0):
            message = f"{self._name}, line {record.number}: a header comes again, with the columns moved"
            raise FFGError(message, hint="stream the lines from there on as a file of their own")

    def _judge_units(self, first: _Record) -> None:
        """A row that is either units or bad waits for the values below it, which show which it is."""
        assert first.cells is not None
        words = [bare(cell) for k, cell in enumerate(first.cells) if k in self.numeric and is_text(cell)]
        words = [word for word in words if not is_marker(word, self._markers)]
        waits = bool(words) and sum(map(bool, self.header)) > 1 and all(map(layout.may_be_unit, words))
        records, rows = self._ahead(waits), list[_Record]()
        for record in records:
            rows.append(record)
            if record.has_value or sum(bool(filled(row.cells or ())) for row in rows) > layout.UNIT_ROWS:
                self.provisional |= waits and self._is_cut(record)
                break
        else:
            if waits:
                self.provisional = self.unsettled = True
        for record in itertools.islice(self._ahead(False, self._after(rows[-1])), _AROUND):
            if record.number > rows[-1].number + rows[-1].size:  # The header, and the units, may come again.
                break
            rows.append(record)
        if any(row.has_value for row in rows):  # The model's columns hold numbers, even if none has yet come.
            rows.append(
                _Record(0, 0, "", ["0" if k in self.numeric else "" for k in range(len(self.header))])
            )
        layout.drop_unit_rows(grid := self._grid(rows), self._markers)
        self._units = {row.number for row in rows if row.number not in grid.lines}
        self._pass_on(grid)

    def _judge_spacers_and_notes(self) -> None:
        """Judge the run of rows that starts here, and holds nothing but words. This never waits.

        Only one row below it counts, so that the judgement is the same wherever a log was cut.
        """
        run, below = list[_Record](), list[_Record]()
        for record in self._ahead(False):
            (run if record.is_doubtful else below).append(record)
            if below:
                break
        numbered = enumerate(self._recent, self._lines.number + 1 - len(self._recent))
        above = [row for number, line in numbered if (row := self._parse(line, number)).cells is not None]
        above = [row for row in itertools.dropwhile(lambda row: not row.has_value, above) if not row.fault]
        is_last = not below and self._lines.ends_before(self._after(run[-1]) + self._remarks_after(run[-1]))
        if not (below or is_last) or not any(filled(row.cells or ()) for row in above + run + below):
            # With nothing to judge by, only a blank line is no row, and only in a table of several columns.
            alone = self._delimiter == delimited.ONE_COLUMN and not is_last
            self._kept |= {row.number: bool(row.cells) or alone for row in run}
            if not filled(run[0].cells or ()) and self._kept[run[0].number]:
                self._warn("empty", f"{self._name}, line {run[0].number}: an empty row is read as a gap")
            return
        self.provisional |= self._is_cut(below[0] if below else run[-1])
        grid = self._grid(above + run + below)
        # A row that is bad or short is none of this judgement's business, but it is a row.
        grid.rows = [
            row if layout.holds_only_notes(row) else row + [""] * (len(self.header) - len(row))
            for row in grid.rows
        ]
        layout.settle_rows(grid)
        kept = set(grid.lines)
        self._kept |= {row.number: row.number in kept for row in run}
        self._pass_on(grid)

    def _ahead(self, waits: bool, ahead: int = 0) -> Iterator[_Record]:
        """The rows from this line on, without taking them."""
        look = self._lines.wait_for if waits else self._lines.arrived
        while ahead < _FARTHEST and look(ahead) is not None:
            record = self._record(ahead)
            ahead += record.size
            if record.cells is not None:
                yield record

    def _after(self, record: _Record) -> int:
        return record.number + record.size - self._lines.number - 1

    def _remarks_after(self, record: _Record) -> int:
        """How many lines that are no rows have arrived right below this one."""
        start = ahead = self._after(record)
        while (
            ahead < _FARTHEST and self._lines.arrived(ahead) is not None and self._record(ahead).cells is None
        ):
            ahead += 1
        return ahead - start

    def _is_cut(self, record: _Record) -> bool:
        return self._lines.is_cut(self._after(record) - 1)

    def _grid(self, records: Sequence[_Record]) -> Grid:
        rows = [["0"] if record.fault else record.cells or [] for record in records]
        numbers, texts = [record.number for record in records], [record.text for record in records]
        return _Lines(self._name, self.header, rows, numbers, texts, self._delimiter)

    def _pass_on(self, grid: Grid) -> None:
        for warning in grid.warnings:
            warning = warning.replace(f"{self._name}, row ", f"{self._name}, line ", 1)
            self._warn(warning.rpartition(": ")[2], warning)

    def _row(self, record: _Record) -> Grid | FFGError:
        """A grid of one row, which has a cell for each column."""
        if record.fault:
            return record.fault
        grid, width = self._grid([record]), len(self.header)
        (cells,) = grid.rows
        if is_comment(record.text):
            grid.warn([0], delimited.TAGGED)
        try:
            if len(cells) > width:
                delimited.check_widths(grid)
            elif 0 < len(cells) <= self._last_named:
                cells = self._placed(record) if self._delimiter in CELL else cells
                if len(cells) < width:
                    grid.warn([0], layout.SHORT_ROW)
        except FFGError as error:
            return error
        grid.rows = [cells + [""] * (width - len(cells))]
        self._pass_on(grid)
        return grid

    def _placed(self, short: _Record) -> list[str]:
        """The cells of a short row of an aligned table, each under its own header."""
        around = [
            *(self._parse(line, 0) for line in self._recent),
            *itertools.islice(self._ahead(False), _AROUND),
        ]
        full = [row for row in around if len(row.cells or ()) == len(self.header) and not self._is_cut(row)]
        grid = self._grid([short, *full])
        grid.lines = range(1, len(full) + 2)  # Its source holds only these lines.
        with contextlib.suppress(FFGError):
            delimited.place_short_rows(grid, self._header_text)
        if len(cells := grid.rows[0]) < len(self.header):
            why = (
                f"the row has {len(cells)} of {len(self.header)} cells, and its spacing does not show the gap"
            )
            raise FFGError(f"{self._name}, line {short.number}: {why}", hint="write NA in each gap")
        return cells


def _split(text: str, delimiter: str) -> list[str] | None:
    """The cells of one record, or None if a quote is left open."""
    try:
        return next(delimited.records("", text.split("\n"), 0, delimiter))[2]
    except FFGError:
        return None
