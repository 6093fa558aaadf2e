"""Finding a run's cohort once the folder that holds them both has been moved or renamed."""

from collections.abc import Iterator
from pathlib import Path


def likely_places(recorded: Path, run: Path) -> Iterator[Path]:
    """The recorded path, and then each way that it could lie from a folder above the run, nearest first."""
    yield recorded
    for above in (run.resolve(), *run.resolve().parents):
        for start in reversed(range(1, len(recorded.parts))):
            yield above.joinpath(*recorded.parts[start:])
