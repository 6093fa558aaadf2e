"""Writing maps, tables, figures and reports where the user asks for them."""

import os
from collections.abc import Mapping
from pathlib import Path

from sbios_engine.errors import InputError
from sbios_engine.files import in_words
from sbios_engine.ledger import Ledger


def export_files(folder: Path, files: Mapping[str, bytes], overwrite: bool) -> None:
    """`overwrite` lets an earlier export that the folder lists be replaced, and no other file.

    A file that only looks like ours may be a copy that the user has worked on.
    """
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder to write in.", "out")
    present = [name for name in files if os.path.lexists(folder / name)]
    with in_words(folder):
        if any(map(Ledger(folder, "run").lists, present)):
            raise InputError(
                f"{folder} holds a run, whose files have to match its summary.json. Choose another folder.", "out"
            )
        if present and not overwrite:
            raise InputError(
                f"{folder} already has {', '.join(present)}. Choose another folder, or add --overwrite "
                "(overwrite=True).",
                "out",
            )
        ledger = Ledger(folder, "exports")
        # An empty file, such as a program makes to reserve a name, has nothing to lose.
        ledger.adopt(name for name in present if (folder / name).is_file() and not (folder / name).stat().st_size)
        ledger.write(files)
