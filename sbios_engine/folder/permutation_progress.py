"""The maxima that a permutation test has found so far, in a file that is appended to.

The file is a signature, a line of JSON, and for each rearrangement three float64 and a CRC-32, all little-endian.
It is read as far as its records are whole, so a kill or a power cut costs only the last of them.
"""

import json
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.estimate.resampled import Scheme
from sbios_engine.files import write_atomic
from sbios_engine.folder.names import MODEL, WORK
from sbios_engine.folder.stored import stored_id
from sbios_engine.ledger import Ledger
from sbios_engine.scope import ANYWHERE

PROGRESS_MARK = "SBIOS permutation maxima\n"
_SIGNATURE = PROGRESS_MARK.encode()
_MAXIMA, _RECORD = struct.Struct("<3d"), struct.Struct("<24sI")


@dataclass(frozen=True, eq=False)
class Done:
    """A rearrangement follows from its number, so a test can go on from any count."""

    scheme: Scheme
    maxima: np.ndarray  # (N, 3)
    exact: bool = False  # whether the numbers go through every rearrangement, or seed random ones


class PermutationProgress:
    """One exposure's file in the run that `ledger` lists. With no ledger, nothing is kept."""

    def __init__(self, ledger: Ledger | None, exposure: int) -> None:
        self._ledger, self._name = ledger, f"{WORK}/permutations-{exposure}.bin"
        self.path = ledger.folder / self._name if ledger else None
        self._run = stored_id(ledger.folder, ANYWHERE) if ledger and (ledger.folder / MODEL).exists() else ""

    def read(self) -> Done | None:
        if self.path is None or not self.path.exists():
            return None
        with self.path.open("rb") as file:
            if file.read(len(_SIGNATURE)) != _SIGNATURE:
                raise InputError(f"{self.path} is damaged, or was not written by SBIOS. Move it away and try again.")
            header, records = file.readline(), file.read()
        for scheme in get_args(Scheme):
            for exact in (False, True):
                if header == _header(scheme, exact, self._run):
                    return Done(scheme, np.array(list(_whole(records))).reshape(-1, 3), exact)
        return None

    def begin(self, done: Done) -> None:
        """Make the file hold `done` and no more."""
        if self._ledger and self.path:
            self._ledger.claim([self._name], PROGRESS_MARK)
            write_atomic(self.path, _SIGNATURE + _header(done.scheme, done.exact, self._run) + _records(done.maxima, 0))

    def append(self, maxima: np.ndarray, first: int) -> None:
        """`first` is the number of the first of these rearrangements."""
        if self.path:
            with self.path.open("ab") as file:
                file.write(_records(maxima, first))


def _header(scheme: Scheme, exact: bool, run: str) -> bytes:
    """It names the run, so that another run's progress counts for nothing."""
    return json.dumps({"scheme": scheme, "exact": exact} | ({"run": run} if run else {})).encode() + b"\n"


def _records(maxima: np.ndarray, first: int) -> bytes:
    """Each checksum starts from the rearrangement's number, so a record counts only in its own place."""
    rows = (_MAXIMA.pack(*row) for row in maxima.tolist())
    return b"".join(_RECORD.pack(row, zlib.crc32(row, number)) for number, row in enumerate(rows, first))


def _whole(records: bytes) -> Iterator[tuple[float, ...]]:
    end = len(records) - len(records) % _RECORD.size
    for number, (row, checksum) in enumerate(_RECORD.iter_unpack(records[:end])):
        if zlib.crc32(row, number) != checksum:
            return
        yield _MAXIMA.unpack(row)
