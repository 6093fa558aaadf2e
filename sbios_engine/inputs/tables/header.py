"""Find a sheet's header, and the columns that hold subjects, images and masks."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import Sheet, counted, fold, is_number, some
from sbios_engine.settings import Settings

# Compared without case or punctuation. Subjects' names are in order of preference: `id` may be only a row number.
ROLE_NAMES = {
    "subject_column": (
        *("subject", "participantid", "subjectid", "subj", "subjid", "sub", "subid", "participant", "subjects"),
        *("eid", "feid", "srcsubjectid", "subjectkey", "patientid", "ptid", "iid", "id", "fsid"),
    ),
    "image_column": (
        *("image", "images", "img", "inputfile", "path", "file", "filename", "filepath"),
        *("imagefile", "imagepath", "nifti", "map", "effectsmappath", "matrix", "connectome"),
    ),
    "mask_column": ("mask", "masks", "maskfile", "maskpath", "maskimage", "maskimg", "brainmask", "subjectmask"),
}
_TITLE_ROWS = 50


def role_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def match_column(name: str, columns: Sequence[str]) -> str | None:
    """The column called `name`, or else the only one that differs from it just in case or spacing."""
    if name in columns:
        return name
    key = fold(name)
    alike = [column for column in columns if fold(column) == key]
    return alike[0] if len(alike) == 1 else None


def matching_columns(text: str, columns: Sequence[str]) -> list[str]:
    """The column called `text`, or else those that its * and ? match, in any case."""
    if column := match_column(text.strip("`"), columns):
        return [column]
    # Each stretch between stars takes its first match for good, so that no pattern can take long.
    head, *rest = (re.escape(part).replace(r"\?", ".") for part in text.strip("`").split("*"))
    pattern = head + "".join(f"(?>.*?{part})" for part in rest[:-1]) + "".join(f".*{part}" for part in rest[-1:])
    return [name for name in columns if re.fullmatch(pattern, name, re.IGNORECASE | re.DOTALL)]


def no_such_column(name: str, columns: Sequence[str]) -> str:
    """A sentence for a name that matches no column, with the likely ones."""
    keys = get_close_matches(fold(name), {fold(column) for column in columns}, n=3)
    close = [column for column in columns if fold(column) in keys or fold(column).startswith(fold(name) + " (")]
    if close:
        return f"The table has no column '{name}'. Did you mean {' or '.join(map(repr, close[:4]))}?"
    return f"The table has no column '{name}'. It has: {some(columns, 30) or 'no covariates'}."


def names_a_role(cells: Sequence[str], settings: Settings) -> bool:
    """Whether a row holds the name of a subject or image column."""
    named = [role_key(name) for name in (settings.subject_column, settings.image_column) if name]
    known = {*named, *ROLE_NAMES["subject_column"], *ROLE_NAMES["image_column"]}
    return any(role_key(cell) in known for cell in cells if cell)


def split_header(sheet: Sheet, path: Path, settings: Settings) -> tuple[list[str], dict[int, list[str]], list[str]]:
    """(header, rows of its width by line number, notes). A row that can't be lined up with the header is refused."""
    start = _header_row(sheet, settings)
    header = sheet.rows[start][1]
    if sheet.delimiter is None:
        header = header + [""] * (max(len(cells) for _, cells in sheet.rows[start:]) - len(header))
    notes = []
    if _has_row_numbers(sheet, start):
        header = ["", *header]
        notes.append("The header is one cell short, so the first column was taken for row numbers, as R writes them.")
    width = len(header)
    named = width if sheet.delimiter is None else max(i for i, name in enumerate(header) if name) + 1
    skipped = [line for line, _ in sheet.rows[:start]]
    rows, ragged = {}, []
    last = max((line for line, cells in sheet.rows if any(cells[1:])), default=0)
    for line, cells in sheet.rows[start + 1 :]:
        alone = named > 1 and not any(cells[1:])
        footnote = line > last and cells[0].count(" ") > 1
        if cells == header or (alone and (cells[0].startswith(("#", "```")) or footnote)):
            skipped.append(line)
        elif any(cells[width:]) or (len(cells) < named and sheet.delimiter is not None and not alone):
            ragged.append(f"line {line} ({cells[0]}) has {counted(len(cells), 'cell')}")
        else:
            rows[line] = (cells + [""] * width)[:width]
    ragged += _overfull(sheet.rows[start + 1 :], width) if sheet.delimiter is not None and not ragged else []
    if ragged:
        raise InputError(
            f"The header of {path} (line {sheet.rows[start][0]}) has {counted(width, 'cell')}, but these rows don't. "
            "Name every column, write n/a for a missing value, and quote a cell that holds the separator:"
            + listing(ragged),
            "table",
        )
    if skipped:
        notes.append(f"Skipped as a title, comment or repeated header: line {some(map(str, skipped))}.")
    return header, rows, notes


def _has_row_numbers(sheet: Sheet, start: int) -> bool:
    """Not with commas, where an unquoted decimal comma also gives every row one more cell."""
    width = len(sheet.rows[start][1])
    body = [cells for _, cells in sheet.rows[start + 1 :]]
    numbered = all(len(cells) == width + 1 and cells[0] == str(row) for row, cells in enumerate(body, 1))
    return sheet.delimiter not in (None, ",") and numbered and any(cells[-1] for cells in body)


def _overfull(rows: list[tuple[int, list[str]]], width: int) -> list[str]:
    """Rows that end in a surplus empty cell which other rows lack: a stray separator has shifted their values."""
    usual = Counter(len(cells) for _, cells in rows).most_common(1)
    most = max(width, usual[0][0]) if usual else width
    return [f"line {line} ({cells[0]}) has {len(cells)} cells" for line, cells in rows if len(cells) > most]


def _header_row(sheet: Sheet, settings: Settings) -> int:
    top = [cells for _, cells in sheet.rows[:_TITLE_ROWS]]
    filled = [sum(map(bool, cells)) for cells in top]
    usual = sorted(filled)[len(filled) // 2]
    # pandas and R leave the heading of their row names empty.
    for i, cells in enumerate(top):
        if usual == 2 and filled[i] == 1 and not cells[0] and (i == 0 or names_a_role(cells, settings)):
            filled[i] = 2
    wide = [i for i, count in enumerate(filled) if count > usual / 2]
    full = [i for i in wide if filled[i] >= usual - 1]
    # A later row with fractions holds values, even if it is of a region called Sub.
    valued = {i for i in wide if i > full[0] and any(is_number(c) and not c.isdecimal() for c in top[i][:100])}
    named = [i for i in wide if names_a_role(top[i], settings) and i not in valued]
    # A word such as "participant" in a column of roles recurs below; a header's does not.
    if named and (len(named) == 1 or named[0] <= full[0] or top[named[0]] == top[named[1]]):
        return max(named[:2], key=filled.__getitem__) if named[1:2] == [named[0] + 1] else named[0]
    return full[0]


def name_columns(header: Sequence[str], columns: Sequence[list[str]]) -> tuple[dict[str, int], list[str]]:
    """({unique name: position}, notes). Different columns of one name both lose it, so neither is used by mistake."""
    names = [" ".join(unicodedata.normalize("NFC", name).split()) for name in header]
    first = {name: i for i, name in reversed(list(enumerate(names)))}
    clashes = {name for i, name in enumerate(names) if name and columns[i] != columns[first[name]]}
    positions: dict[str, int] = {}
    for i, name in enumerate(names):
        if name:
            positions.setdefault(f"{name} (column {i + 1})" if name in clashes else name, i)
        elif any(columns[i]):
            positions.setdefault(f"column {i + 1}", i)
    for name in clashes:
        if any(role_key(name) in known for known in ROLE_NAMES.values()):
            raise InputError(f"The table has two different columns called '{name}'. Rename one.", "table")
    notes = [f"Several columns are called '{name}'; each is now '{name} (column N)'." for name in sorted(clashes)]
    return positions, notes
