"""Other programs' tables as rows of cells, and the names of the formats that can't be read."""

import re
from pathlib import Path

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.tables.cells import Sheet, as_text, number

Rows = list[tuple[int, list[str]]]  # (line number, cells)

_AN_IMAGE = "an image. Give a table of subjects, and name a 4D image with --images"
_BY_CONTENT = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls). Save it as xlsx or CSV",
    b"$FL": "an SPSS file. In SPSS, save it as CSV or as Stata",
    b"PAR1": "a Parquet file. Write it as CSV, or read it with pandas and give the DataFrame to Python's `fit`",
    b"ARROW1": "a Feather file. Write it as CSV, or read it with pandas and give the DataFrame to Python's `fit`",
    b"MATLAB ": "a MATLAB file, such as SPM.mat. Write its design with writetable, as CSV with a column of images",
    b"%PDF": "a PDF. Give the table itself, as CSV or xlsx",
}
_BY_NAME = {
    (".sas7bdat", ".xpt"): "a SAS file. Export it as CSV",
    (".rds", ".rdata", ".rda"): "an R data file. Write it with write.csv",
    (".ods", ".numbers"): "an OpenDocument or Numbers spreadsheet. Save it as xlsx or CSV",
    (".fsf",): "an FSL FEAT setup. Give the design.mat beside it, with the 4D image in --images",
    (".con", ".fts", ".grp"): "an FSL contrast or group file. Give design.mat, and choose its column with --exposure",
    (".json",): "JSON. Give a table with a row for each subject, such as participants.tsv",
    (".nii", ".nii.gz", ".mgz", ".mgh", ".hdr", ".img", ".head", ".brik", ".mnc", ".gii"): _AN_IMAGE,
    (".gz", ".zip", ".bz2", ".xz"): "compressed. Unpack it first",
}
_FSL_NOTE = (
    "{} is an FSL design, whose columns are called EV1, EV2 and so on. SBIOS adds an intercept, so leave out a column "
    "of ones. With a column for each of two groups, --exposure EV1 alone is the first group less the second."
)


def refuse_unreadable(path: Path, data: bytes) -> None:
    by_content = (what for start, what in _BY_CONTENT.items() if data.startswith(start))
    by_name = (what for endings, what in _BY_NAME.items() if path.name.lower().endswith(endings))
    if what := next(by_content, None) or next(by_name, None):
        raise InputError(f"{path} is {what}.", "table")


def read_design_text(text: str, path: Path) -> Sheet | None:
    """An FSL design or a FreeSurfer group descriptor; None for any other text."""
    if re.search(r"^\s*/Matrix\s*$", text[:20_000], re.M) and "/NumWaves" in text[:20_000]:
        return Sheet(_fsl_design(text, path), notes=(_FSL_NOTE.format(path.name),))
    if re.match(r"(?:\s*#.*\n)*\s*GroupDescriptorFile\s", text, re.I):
        return _group_descriptor(text, path)
    return None


def without_continuations(text: str) -> str:
    """An AFNI data table as it is pasted from a command: its lines go on with a backslash."""
    if len(re.findall(r"(?:^|[ \t])\\[ \t]*$", text, re.M)) < max(text.strip().count("\n") / 2, 1):
        return text
    return re.sub(r"\A\s*-dataTable\b[ \t]*", "", re.sub(r"[ \t]*\\[ \t]*$", "", text, flags=re.M))


def _words(text: str) -> Rows:
    return [(line, words) for line, content in enumerate(text.split("\n"), 1) if (words := content.split())]


def _fsl_design(text: str, path: Path) -> Rows:
    lines = _words(text)
    start = next(i for i, (_, words) in enumerate(lines) if words == ["/Matrix"])
    declared, body = {words[0]: words[1:] for _, words in lines[:start]}, lines[start + 1 :]
    if "/NumContrasts" in declared:
        raise InputError(f"{path} is {_BY_NAME['.con', '.fts', '.grp']}.", "table")
    width = len(body[0][1]) if body else 0
    whole = declared.get("/NumPoints") == [str(len(body))] and declared.get("/NumWaves") == [str(width)]
    if not whole or any(len(row) != width or None in (number(cell, "point") for cell in row) for _, row in body):
        raise InputError(f"{path} is an FSL design, but not a matrix of /NumPoints rows by /NumWaves numbers.", "table")
    rows = [
        (line, [str(row), *(as_text(number(c, "point")) for c in cells)]) for row, (line, cells) in enumerate(body, 1)
    ]
    return [(lines[start][0], ["subject", *(f"EV{column + 1}" for column in range(width))]), *rows]


def _group_descriptor(text: str, path: Path) -> Sheet:
    lines = _words(re.sub("#.*", "", text))
    variables = next((words[1:] for _, words in lines if words[0].lower() == "variables"), [])
    classes = tuple(words[1] for _, words in lines if words[0].lower() == "class" and words[1:])
    rows = [(line, words[1:]) for line, words in lines if words[0].lower() == "input"]
    if bad := [f"line {line}" for line, row in rows if len(row) != len(variables) + 2 or row[1] not in classes]:
        raise InputError(
            f"{path} is a FreeSurfer FSGD file, in which each Input needs an ID, a declared Class and "
            f"{len(variables)} Variables. These don't have them:{listing(bad)}",
            "table",
        )
    note = f"{path.name} is an FSGD file. Its classes are the column 'class'."
    return Sheet([(0, ["subject", "class", *variables]), *rows], notes=(note,), levels={"class": classes})
