"""Writing files so that a crash or a full disk never leaves half of one, and locking a folder."""

import errno
import io
import json
import math
import os
import re
import secrets
import tempfile
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout
from isal import igzip

from sbios_engine.errors import DiskFull, InputError, RunError
from sbios_engine.liveness import has_died, this_writer

if TYPE_CHECKING:
    import nibabel as nib
    import pandas as pd

LOCK = ".sbios.lock"
_TEMPORARY = ".sbios-tmp-"
_TEMPORARY_NAME = re.compile(re.escape(_TEMPORARY) + r"[0-9a-f]{12}(-(?P<host>[0-9a-f]{8})-(?P<pid>\d+))?")
_ABANDONED_SECONDS = 3600
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1, 1, 2)  # seconds


@contextmanager
def atomic_file(path: Path, durable: bool = True) -> Iterator[BinaryIO]:
    """A file that appears at `path` only once it is whole. `durable` also waits for the disk."""
    temporary = _temporary(path)
    try:
        with temporary.open("xb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        _replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _temporary(path: Path) -> Path:
    """Its name tells which process is writing it, so that another can clear it up if that one dies."""
    return path.with_name(f"{_TEMPORARY}{secrets.token_hex(6)}-{_host_code()}-{os.getpid()}")


def _host_code() -> str:
    return f"{zlib.crc32(str(this_writer()['host']).encode()):08x}"


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a reader, such as the dashboard or a virus scanner, has the target open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def write_atomic(path: Path, data: bytes, durable: bool = True) -> None:
    with atomic_file(Path(path), durable) as file:
        file.write(data)


def write_together(files: Mapping[Path, bytes], durable: bool = True) -> None:
    """Write every file before renaming any, so that a full disk changes none. One is open at a time."""
    written: dict[Path, Path] = {}
    try:
        for path, data in files.items():
            written[path] = _temporary(path)
            with written[path].open("xb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
        for path, temporary in written.items():
            _replace(temporary, path)
    finally:
        for temporary in written.values():
            temporary.unlink(missing_ok=True)


def remove_leftovers(folder: Path) -> None:
    """Delete the temporary files of a writer that was killed. Call it only with the folder locked."""
    for path, _ in _temporary_files(folder):
        path.unlink(missing_ok=True)


def remove_abandoned(folder: Path) -> None:
    """Delete a killed writer's temporary files in a folder that has no lock, where others may still be writing.

    Whether a process on another machine is alive can't be told, so its files are left until they are an hour old.
    """
    for path, name in _temporary_files(folder):
        with suppress(OSError):  # it may be another user's, or have been renamed meanwhile
            died = name["host"] == _host_code() and has_died(this_writer() | {"pid": name["pid"]})
            if died or name["pid"] is None or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                path.unlink()


def _temporary_files(folder: Path) -> list[tuple[Path, re.Match[str]]]:
    return [(path, name) for path in folder.glob(f"{_TEMPORARY}*") if (name := _TEMPORARY_NAME.fullmatch(path.name))]


def lock_folder(folder: Path, field: str = "out") -> BaseFileLock:
    """Make `folder` and take its lock, which the system frees if this process dies.

    Without flock, the lock is a file that names its holder, and only the same machine can tell that it has died.
    """
    marker = folder / f"{LOCK}.held"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        kind, path = (FileLock, folder / LOCK) if _has_locks(folder) else (SoftFileLock, marker)
        lock = kind(path, thread_local=False)
        # One try clears a dead holder's marker, and the next takes it.
        lock.acquire(timeout=_PAUSES[2] if path == marker else 0)
    except Timeout:
        cause = f"Another process is writing to {folder}. Wait for it, or use another folder."
        if path == marker:
            cause = (
                f"{folder} is marked as in use, and its file system has no locks to tell whether it still is. "
                f"If no SBIOS is running on it, on any machine, delete {marker}."
            )
        raise InputError(cause, field) from None
    except OSError as error:
        kind_of_error = DiskFull if is_disk_full(error) else InputError
        raise kind_of_error(f"Can't write to {folder}: {error.strerror}. Choose another folder.", field) from None
    remove_leftovers(folder)
    return lock


def _has_locks(folder: Path) -> bool:
    if os.name == "nt":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=_TEMPORARY) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, getattr(errno, "EDQUOT", errno.ENOSPC), errno.EFBIG)


@contextmanager
def in_words(folder: Path) -> Iterator[None]:
    """Turn a failed read or write in `folder` into an error in words."""
    try:
        yield
    except OSError as error:
        if isinstance(error, FileExistsError | NotADirectoryError | IsADirectoryError | PermissionError):
            raise InputError(f"Can't use {error.filename or folder}: {error.strerror}.", "out") from error
        raise explain(error, folder) from error


def explain(error: OSError, folder: Path) -> RunError:
    """A failed read or write in words."""
    if is_disk_full(error):
        where = Path(error.filename).parent if isinstance(error.filename, str) else folder
        problem = f"The disk is full, or over its quota, while writing to {where}"
    else:
        problem = f"Can't read or write {error.filename or folder}: {error.strerror or error}"
    return RunError(f"{problem}. What was written earlier is whole, and the work can go on once this is mended.")


def json_bytes(data: Any) -> bytes:
    """Strict JSON, with null for NaN and infinity."""

    def clean(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: clean(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [clean(item) for item in value]
        if hasattr(value, "tolist"):
            return clean(value.tolist())
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(clean(data), indent=1, allow_nan=False).encode()


def read_versioned(path: Path, kind: str, newest: int) -> dict[str, Any]:
    """A folder's JSON index, refused unless it is of this `kind` and a format version that this release knows."""
    try:
        data = json.loads(path.read_bytes())
        version = int(data["format_version"]) if data["format"] == kind else None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path.parent} is not an {kind} folder: it has no {path.name}.") from None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        version = None
    if version is None:
        raise InputError(f"{path} is damaged or unreadable, or was not written by SBIOS.")
    if version > newest:
        raise InputError(
            f"{path.parent} has format version {version}, and this SBIOS reads up to version {newest}. "
            "Upgrade SBIOS to open it."
        )
    return data


def image_bytes(image: "nib.Nifti1Image") -> bytes:
    """The content of a .nii.gz file; the same image always gives the same bytes."""
    return igzip.compress(image.to_bytes(), compresslevel=2, mtime=0)


def table_text(table: "pd.DataFrame", missing: str = "") -> str:
    """Tab-separated text. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        cell = re.sub(r"[\t\r\n]", " ", cell)
        # A spreadsheet may also split at commas and semicolons, which would start a new cell.
        return re.sub(r"(^|[,;])(?=[\s\"]*[=+\-@])", r"\1'", cell)

    safe = table.rename(columns=inert)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "fiub":
            safe.isetitem(position, safe.iloc[:, position].map(inert))
    text = io.StringIO()
    safe.to_csv(text, sep="\t", index=False, na_rep=missing, float_format="%.6g", lineterminator="\n")
    return text.getvalue()
