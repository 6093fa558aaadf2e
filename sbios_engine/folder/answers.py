"""An answer is a run folder whose summary also says what was asked, and of which run."""

import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from sbios_engine.errors import InputError
from sbios_engine.folder.names import ANSWERS
from sbios_engine.folder.stored import read_summary
from sbios_engine.scope import Scope


@dataclass(frozen=True)
class Origin:
    asked: str  # such as 'pairs(site)'
    text: str  # this answer's own question, which is `asked` unless that has several
    run: str  # the run's folder, relative to the answer's if that lies within it
    run_id: str

    def run_folder(self, answer: Path) -> Path:
        return (answer / self.run).resolve()


def origin_of(summary: dict[str, Any]) -> Origin | None:
    """None for a run that is no answer."""
    if "answer" not in summary:
        return None
    try:
        return Origin(*(str(summary["answer"][name]) for name in ("asked", "text", "run", "run_id")))
    except (KeyError, TypeError):
        raise InputError("This answer's summary is damaged: it does not say what was asked.") from None


def answer_entry(origin: Origin, folder: Path) -> dict[str, Any]:
    """Return an answer's part of its summary. The name of a folder that we chose tells the answer from a copy of it."""
    chosen_by_user = Path(origin.run).is_absolute()
    return {"answer": asdict(origin) | {"folder": "" if chosen_by_user else folder.name}}


def folder_stem(question: str) -> str:
    """Return the name of an answer's folder, to which a number is added if it is taken."""
    words = question.replace(" > ", " above ").replace(" < ", " below ").replace(" - ", " minus ")
    return re.sub(r"\W+", "-", words).strip("-")[:60] or "answer"


def run_id(summary: dict[str, Any]) -> str:
    """It tells a run from another that has replaced it."""
    return str(summary.get("id", summary.get("started")))


def answers_in(run: Path, scope: Scope) -> dict[Path, tuple[Origin, dict[str, Any]]]:
    """The folders under answers/ that were asked of a run at this place, with their summaries, oldest first."""
    found = {}
    for folder in (run / ANSWERS).glob("*/"):
        try:
            summary = read_summary(folder, scope)
            origin = origin_of(summary)
        except InputError:
            continue
        if origin and origin.run_folder(folder) == run.resolve():
            found[folder] = origin, summary
    return dict(sorted(found.items(), key=lambda item: (str(item[1][1].get("started")), item[0].name)))


def own_answers(run: Path, scope: Scope) -> dict[Path, tuple[Origin, dict[str, Any]]]:
    """Return those of `answers_in` that lie where we put them, which are the only ones that we change or delete.

    One that the user has copied, renamed, linked to or placed with --out is theirs. Format 3 did not store the name.
    """
    return {
        folder: (origin, summary)
        for folder, (origin, summary) in answers_in(run, scope).items()
        if folder.resolve() == run.resolve() / ANSWERS / folder.name
        and folder.name == summary["answer"].get("folder", folder_stem(origin.text))
    }


def list_answers(run: Path, scope: Scope) -> dict[Path, Origin]:
    """Those of the run that is there now."""
    current = run_id(read_summary(run, scope))
    return {folder: origin for folder, (origin, _) in answers_in(run, scope).items() if origin.run_id == current}
