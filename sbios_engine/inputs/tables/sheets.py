"""From a text file or a workbook to rows of trimmed cells. Nothing here knows which row is the header."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables import foreign, stata
from sbios_engine.inputs.tables.cells import Sheet, as_text, trim

MAX_BYTES = 256 * 2**20
MAX_CELLS = 50_000_000

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_LINES = 500


def read_bytes(path: Path, field: str) -> bytes:
    """A regular file's content, refused unread if it is over the limit."""
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Check the path.", field)
        if path.stat().st_size > MAX_BYTES:
            raise _too_large(path, field)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} can't be read: {error.strerror}.", field) from None


def read_sheets(path: Path, encoding: str | None) -> list[Sheet]:
    """The sheets of a table that hold anything. A text file has one at most."""
    data = read_bytes(path, "table")
    foreign.refuse_unreadable(path, data)
    if stata.is_stata(path, data):
        return [stata.read_stata(path, data)]
    if data.startswith(b"PK\x03\x04"):
        return _workbook(path, data)
    text, notes = decode(data, path, encoding, "table")
    if design := foreign.read_design_text(text, path):
        return [replace(design, notes=(*notes, *design.notes))]
    sheet = split_text(foreign.without_continuations(text), path, "table")
    return [Sheet(sheet.rows, sheet.delimiter, notes=notes)] if sheet.rows else []


def decode(data: bytes, path: Path, encoding: str | None, field: str) -> tuple[str, tuple[str, ...]]:
    """Text with \\n line ends, and a note if the encoding was a guess. A byte-order mark outranks `encoding`."""
    chosen = next((name for bom, name in _BOMS if data.startswith(bom)), encoding)
    head = data[:2000]
    if chosen is None and head.count(0) > len(head) // 4:
        chosen = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for name in [chosen] if chosen else ["utf-8", "cp1252"]:
        try:
            text = data.decode(name)
        except UnicodeError:
            continue
        except (LookupError, ValueError):
            raise InputError(f"--encoding {name} is not known. Try utf-8, cp1252 or cp1250.", "encoding") from None
        if "\0" in text.rstrip("\0"):
            break
        notes: tuple[str, ...] = ()
        if name == "cp1252" and chosen is None:
            text = _mostly_utf8(data) or text
            notes = (f"{path.name} is not UTF-8 and was read as cp1252. If its accents look wrong, give --encoding.",)
        return text.rstrip("\0").replace("\r\n", "\n").replace("\r", "\n"), notes
    raise InputError(
        f"{path} is not text in {chosen or 'UTF-8 or cp1252'}. Save it as UTF-8 CSV or as xlsx, or give --encoding.",
        field,
    )


def _mostly_utf8(data: bytes) -> str | None:
    """UTF-8 into which a little cp1252 was pasted. Read all as cp1252, one word could become two levels."""
    text = data.decode("utf-8", "surrogateescape")
    strays = re.compile("[\udc80-\udcff]")
    if len(re.findall("[\x80-\ud7ff]", text)) < len(strays.findall(text)):
        return None
    return strays.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252"), text)


def split_text(text: str, path: Path, field: str) -> Sheet:
    """Cut text into cells at the delimiter that gives the most lines the same width."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = declared[1] if declared else _delimiter(text)
    if text.count(delimiter) + text.count("\n") > MAX_CELLS and delimiter != " ":
        raise _too_large(path, field)
    reader = _reader(text, delimiter)
    rows: list[tuple[int, list[str]]] = []
    line = 1
    try:
        for row in reader:
            cells = [trim(cell) for cell in row]
            # A quote that is never closed, or closed by accident, would swallow the rows below it.
            if reader.line_num > line and any(_holds_rows(cell, delimiter, rows) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(cells):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Correct that line.", field) from None
    return Sheet(rows, delimiter)


def _holds_rows(cell: str, delimiter: str, above: list[tuple[int, list[str]]]) -> bool:
    width = len(above[-1][1]) if above else 2
    return "\n" in cell and cell.count(delimiter) >= max(width - 1, 1)


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    lines = [line for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if line.strip()]
    sample = "\n".join(lines)

    def agreement(delimiter: str) -> int:
        widths: Counter[int] = Counter()
        try:
            widths.update(len(row) for row in _reader(sample, delimiter) if len(row) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    # A comma may be a decimal mark, or pick a volume as in all.nii,3.
    only_other_commas = best == "," and not re.search(r"(?<!\d)(?<!\.nii)(?<!\.img)(?<!\.gz),|,(?!\d)", sample)
    if (only_other_commas or scores[best] < len(lines) / 2) and agreement(" ") > max(scores[best], len(lines) / 2):
        return " "
    return best


def _workbook(path: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_BYTES:
                raise _too_large(path, "table")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which don't matter here
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = [_worksheet(path, sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in zip, XML or openpyxl, with no common base
        raise InputError(f"{path} can't be read as an xlsx workbook ({error}). Save it as CSV.", "table") from None
    return [sheet for sheet in sheets if sheet.rows]


def _worksheet(path: Path, sheet: Any) -> Sheet:
    sheet.reset_dimensions()  # some writers declare too few rows, which would drop subjects
    rows, n_cells = [], 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        n_cells += len(row) + 1
        if n_cells > MAX_CELLS:
            raise _too_large(path, "table")
        cells = [_shown(cell) for cell in row]
        if any(cells):
            rows.append((line, cells))
    return Sheet(rows, name=sheet.title)


def _shown(cell: Any) -> str:
    """A cell's text, with the zeros that a format such as 000 puts before an ID."""
    text = as_text(cell.value)
    if text.isdigit() and re.fullmatch("0+", cell.number_format or ""):
        return text.zfill(len(cell.number_format))
    return text


def _too_large(path: Path, field: str) -> InputError:
    return InputError(
        f"{path} is over the limit of {MAX_BYTES // 2**20} MB or {MAX_CELLS:,} cells. Keep only the columns you need.",
        field,
    )
