"""Noticing that a file has changed since it was read."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sbios_engine.errors import InputError, listing
from sbios_engine.scope import Scope

_BY_CONTENT = "sha256:"


def digest(data: Any) -> str:
    """A short fingerprint of bytes or of JSON data."""
    return hashlib.sha256(data if isinstance(data, bytes) else json.dumps(data).encode()).hexdigest()[:20]


def stamp(path: Path, by_content: bool = False) -> str:
    """Size and time for an image. A table or atlas is small and often saved again unchanged, so it is hashed."""
    if by_content:
        with path.open("rb") as file:
            return _BY_CONTENT + hashlib.file_digest(file, "sha256").hexdigest()[:20]
    status = path.stat()
    return f"{status.st_size}:{status.st_mtime_ns}"


def stamp_all(paths: Iterable[Path | str], by_content: bool = False) -> dict[str, str]:
    return {str(path): stamp(Path(path), by_content) for path in paths if Path(path).is_file()}


def changed(stamps: Mapping[str, str], scope: Scope) -> list[str]:
    """The files that differ from their stamp. One that is gone is not among them: a cohort may outlive its images."""
    return [name for name, old in stamps.items() if _has_changed(Path(name), old, scope)]


def _has_changed(path: Path, old: str, scope: Scope) -> bool:
    if old.startswith(_BY_CONTENT):
        return scope.allows(path) and path.is_file() and stamp(path, by_content=True) != old
    # The scope is asked last: resolving every image's path would take seconds in a large cohort.
    try:
        return stamp(path) != old and path.is_file() and scope.allows(path)
    except (OSError, ValueError):
        return False


def require_unchanged(stamps: Mapping[str, str], scope: Scope, remedy: str) -> None:
    if names := changed(stamps, scope):
        raise InputError(f"These inputs have changed since they were prepared:{listing(names)}\n{remedy}", "table")
