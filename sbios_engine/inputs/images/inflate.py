"""Gzip, quickly and without ever inflating more than was asked for. isal releases the GIL and checks the CRC."""

import threading
from collections import deque
from pathlib import Path

from isal import igzip_lib

MAGIC = b"\x1f\x8b"
_CHUNK = 2**20


class _Cursor:
    """A place in a gzip file's content. It holds no file open between reads."""

    def __init__(self, path: Path, version: tuple[int, int] = (0, 0)) -> None:
        self.path, self.version = path, version
        self.position = 0  # in the content
        self._consumed = 0  # of the file
        self._inflater = igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)

    def read(self, count: int, keep: bool = True) -> bytes:
        """The next `count` bytes, or fewer at the end. Raises EOFError if the file is cut short."""
        parts = []
        stop = self.position + count
        with self.path.open("rb", buffering=0) as file:
            file.seek(self._consumed)
            while self.position < stop:
                if self._inflater.eof:  # bgzip and cat make files of several members
                    file.seek(self._consumed - len(self._inflater.unused_data))
                    if file.read(2) != MAGIC:
                        break
                    self._consumed = file.seek(-2, 1)
                    self._inflater = igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)
                hungry = self._inflater.needs_input
                data = file.read(min(_CHUNK, max(count, 1024))) if hungry else b""
                self._consumed += len(data)
                part = self._inflater.decompress(data, min(stop - self.position, 8 * _CHUNK))
                if hungry and not data and not part and not self._inflater.eof:
                    raise EOFError
                self.position += len(part)
                if keep:
                    parts.append(part)
        return b"".join(parts)


# Where recent reads of 4D files stopped. Each thread resumes from one, so a file costs a pass per thread
# and not a pass per volume. They hold the inflater's state, and no image.
_parked: deque[_Cursor] = deque(maxlen=16)
_lock = threading.Lock()


def head(path: Path, count: int) -> bytes:
    return _Cursor(path).read(count)


def content_size(path: Path, most: int) -> int:
    """How many bytes the file inflates to, counting no further than `most`."""
    cursor = _Cursor(path)
    cursor.read(most, keep=False)
    return cursor.position


def whole(path: Path, size: int) -> bytes:
    """The content of a file that should inflate to `size` bytes, in one call if it is an ordinary one."""
    inflater = igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)
    with path.open("rb", buffering=0) as file:
        content = inflater.decompress(file.read(min(path.stat().st_size, size + _CHUNK)), size + 1)
    return content if inflater.eof and len(content) == size else span(path, 0, size, verify=True)


def span(path: Path, start: int, count: int, *, verify: bool) -> bytes:
    """Bytes start:start + count of the content. `verify` reads on to the end, where the checksum is."""
    status = path.stat()
    version = (status.st_mtime_ns, status.st_size)
    with _lock:
        behind = [c for c in _parked if c.path == path and c.version == version and c.position <= start]
        cursor = max(behind, key=lambda c: c.position) if behind else _Cursor(path, version)
        if behind:
            _parked.remove(cursor)
    cursor.read(start - cursor.position, keep=False)
    content = cursor.read(count)
    if verify:
        cursor.read(2**62, keep=False)
    else:
        with _lock:
            _parked.append(cursor)
    return content
