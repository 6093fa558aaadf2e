"""An answer is a run folder whose summary also says what was asked, and of which run."""

from dataclasses import dataclass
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


def list_answers(run: Path, scope: Scope) -> dict[Path, Origin]:
    """Those of the run that is there now."""
    current = run_id(read_summary(run, scope))
    return {folder: origin for folder, (origin, _) in answers_in(run, scope).items() if origin.run_id == current}
