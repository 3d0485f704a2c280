"""Reads a CSV file in whatever form a spreadsheet, a data frame or a person has saved it again."""

import contextlib
import csv
import io
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from vr_envs.support.checks import InputError

_DELIMITERS = ",;\t|"
_LINES_BEFORE_A_HEADER = 100
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_BLANKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "\\n"}
_NEVER_DECIMAL = re.compile(r"[\s'\u2019_]")  # These only ever group digits.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"}


def is_blank(cell: str) -> bool:
    return cell.strip().casefold() in _BLANKS


def _decode(data: bytes) -> str:
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:  # Only names can differ by code page, and a wrong one matches no agent.
        return data.decode("cp1252", errors="replace")


def _column_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "", cell).casefold()


def _tidy(cell: str) -> str:
    text = _NEVER_DECIMAL.sub("", cell.strip().removeprefix("=").strip('"')).replace("\u2212", "-")
    return f"-{text[1:-1]}" if text.startswith("(") and text.endswith(")") else text


def _decimal_mark(text: str) -> str | None:
    """The one that this number shows by itself. 1,234 shows none."""
    marks = re.findall("[.,]", text)
    if len(set(marks)) == 1 and _GROUPED[marks[0]].fullmatch(text):
        return None if len(marks) == 1 else ".,".replace(marks[0], "")
    return marks[-1] if marks else None


class Spreadsheet:
    """Its rows, as dicts of `columns`. The decimal mark is the one that its `numeric` columns show."""

    def __init__(self, path: Path, data: bytes, columns: Sequence[str], numeric: Sequence[str]) -> None:
        self._path, self._line = path, 1
        with self.blaming_this_line():
            if data.startswith(_WORKBOOKS):
                raise ValueError("it is a workbook; save it as CSV")
            self._rows = list(self._read(_decode(data).replace("\ufeff", "").rstrip("\x1a\0"), columns))
        self._marks = {_decimal_mark(_tidy(row[name])) for _, row in self._rows for name in numeric} - {None}

    def _read(self, text: str, columns: Sequence[str]) -> Iterator[tuple[int, dict[str, str]]]:
        lines, wanted = list(io.StringIO(text, newline=None)), list(map(_column_name, columns))
        declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)
        delimiters = (declared[1] if declared else "") + _DELIMITERS
        for start, delimiter in itertools.product(range(min(len(lines), _LINES_BEFORE_A_HEADER)), delimiters):
            header = list(map(_column_name, lines[start].split(delimiter)))
            if set(wanted) <= set(header):
                break
        else:
            if text.strip():
                raise ValueError(f"its columns must be {','.join(columns)}")
            return
        if any(header.count(name) > 1 for name in wanted):
            raise ValueError("two of its columns have the same name")
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        header = list(map(_column_name, next(reader)))
        places = list(map(header.index, wanted))
        for cells in reader:
            self._line = start + reader.line_num
            filled = [cell for cell in cells if cell.strip()]
            if (
                not filled
                or cells[0].startswith("#")
                or _column_name(cells[min(places[0], len(cells) - 1)]) == wanted[0]
            ):
                continue  # The line is empty, a comment, or the header again.
            if len(cells) <= max(places) or any(cell.strip() for cell in cells[len(header) :]):
                raise ValueError(f"it has {len(cells)} cells, and the header {len(header)}")
            yield self._line, {name: cells[place] for name, place in zip(columns, places, strict=True)}

    def __iter__(self) -> Iterator[dict[str, str]]:
        for self._line, row in self._rows:  # noqa: B020
            yield row

    @contextlib.contextmanager
    def blaming_this_line(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, OverflowError, csv.Error) as error:
            raise InputError(f"{self._path} cannot be read at line {self._line}: {error}") from None

    def real(self, cell: str) -> float:
        text = _tidy(cell)
        mark = _decimal_mark(text)
        if mark is None and ("," in text or "." in text):
            if len(self._marks) != 1 and "," in text + "".join(map(str, self._marks)):
                raise ValueError(
                    f"{cell!r} may be in thousands or not; save it without a thousands separator"
                )
            mark = next(iter(self._marks), ".")
        whole, _, fraction = text.partition(mark or ".")
        grouping = "." if mark == "," else ","
        with contextlib.suppress(ValueError):
            if grouping not in whole or _GROUPED[grouping].fullmatch(whole):
                return float(whole.replace(grouping, "") + (f".{fraction}" if fraction else ""))
        raise ValueError(f"{cell!r} is not a number")

    def whole(self, cell: str) -> int:
        number = self.real(cell)
        if not (number.is_integer() and abs(number) < 2**53):
            raise ValueError(f"{cell!r} is not a whole number")
        return int(number)
