"""Writing maps, tables, figures and reports where the user asks for them."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from sbios_engine.errors import InputError
from sbios_engine.files import in_words
from sbios_engine.ledger import Ledger

SIMULATED_TABLE = "subjects.csv"


def export_files(
    folder: Path, files: Mapping[str, bytes], overwrite: bool, of_this_kind: Callable[[str], bool] | None = None
) -> None:
    """`overwrite` lets an earlier export that the folder lists be replaced, and no other file.

    A file that only looks like ours may be a copy that the user has worked on. `of_this_kind` tells, by its name,
    whether a file could be part of such an export. Those that an earlier export had and this one lacks are deleted.
    """
    if folder.is_file():
        raise InputError(f"{folder} is a file. Name a folder to write in.", "out")
    present = [name for name in files if os.path.lexists(folder / name)]
    with in_words(folder):
        ledger = Ledger(folder, "exports")
        ledger.remove_abandoned()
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
        # An empty file, such as a program makes to reserve a name, has nothing to lose.
        ledger.adopt(name for name in present if (folder / name).is_file() and not (folder / name).stat().st_size)
        ledger.write(files)
        if of_this_kind and overwrite:
            ledger.remove(name for name in _exported(ledger) if of_this_kind(name) and name not in files)


def _exported(ledger: Ledger) -> list[str]:
    """A simulation shares the list, and its true map has the name of an exported one."""
    simulated = ledger.lists(SIMULATED_TABLE)
    return [name for name in ledger.listed_here() if not (simulated and name.startswith("truth."))]
