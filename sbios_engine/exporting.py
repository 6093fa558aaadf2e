"""Writing maps, tables, figures and reports where the user asks for them."""

import gzip
import os
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from sbios_engine.errors import InputError
from sbios_engine.files import in_words
from sbios_engine.ledger import Ledger

REPORT_TITLE = "<title>SBIOS report"
_DESCRIPTION = slice(148, 228)  # of a NIfTI header
_HEADERS = (
    *(b"name\tsize\trlar\t", b"cluster\tsize\t", b"cluster\tx\t", b"cluster\tregion\tsize\t"),
    *(b"first\tsecond\tcorrelation\t", b"band\tvoxels\t"),
)


def export_files(folder: Path, files: Mapping[str, bytes], overwrite: bool) -> None:
    """`overwrite` lets an earlier export be replaced, and no other file."""
    present = [name for name in files if os.path.lexists(folder / name)]
    if present and not overwrite:
        raise InputError(
            f"{folder} already has {', '.join(present)}. Choose another folder, or add --overwrite (overwrite=True).",
            "out",
        )
    with in_words(folder):
        ledger = Ledger(folder, "exports")
        if not ledger.listed():
            ledger.adopt(name for name in present if is_signed(folder / name))
        # An empty file, such as a program makes to reserve a name, has nothing to lose.
        ledger.adopt(name for name in present if (folder / name).is_file() and not (folder / name).stat().st_size)
        ledger.write(files)


def is_signed(path: Path) -> bool:
    """Whether a map, table or report looks as SBIOS writes them. A folder with no list has no more to go by."""
    with suppress(OSError, EOFError, zlib.error):
        if path.suffix == ".gz":
            with gzip.open(path) as file:
                return b"SBIOS " in file.read(_DESCRIPTION.stop)[_DESCRIPTION]
        content = path.read_bytes()
        if path.suffix in (".gii", ".nii"):
            return b"SBIOS " in content
        return content.startswith(_HEADERS) or REPORT_TITLE.encode() in content
    return False
