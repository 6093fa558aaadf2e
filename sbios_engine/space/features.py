"""What the geometries of named features have in common. They lie in no picture, and so have no position in mm."""

import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.files import table_text
from sbios_engine.space.geometry import Intent, Joining, Placement, Smoother

_PLAIN = re.compile(r'\w(?:[^,;"\t\r\n]|[,;] ?\w)*')  # which no spreadsheet takes for a formula


class Features:
    """Each stands alone, in a row, unless a kind says otherwise."""

    is_image = has_map_files = fills_a_box = False
    step_mm = tfce_extent = 1.0
    are_edges = False  # edges are all of one measure, in which 0 says that two nodes are not connected

    @property
    def names(self) -> np.ndarray:
        """(size,) of text."""
        raise NotImplementedError

    @property
    def stems(self) -> np.ndarray:
        """(size,) what each feature is a part of, such as a node's tract, or else its own name."""
        return self.names

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def file_shape(self) -> tuple[int, ...]:
        return self.shape

    def fingerprint(self) -> list[Any]:
        return [np.array(self.names.tolist())]

    def matches(self, other: Any) -> bool:
        return type(other) is type(self) and np.array_equal(other.names, self.names)

    def to_mm(self, voxels: np.ndarray) -> np.ndarray:
        return np.multiply.outer(voxels, [1.0, 0, 0])

    def unfolded(self, voxels: np.ndarray) -> np.ndarray:
        return self.to_mm(voxels)

    def flattened(self, voxels: np.ndarray) -> np.ndarray:
        return self.to_mm(voxels)

    def places(self, voxels: np.ndarray) -> dict[str, Any]:
        return {"feature": self.names[voxels]}

    def extents(self, voxels: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def areas(self, voxels: np.ndarray) -> None:
        return None

    def joining(self, voxels: np.ndarray, connectivity: str) -> Joining:
        if connectivity == "corners":
            raise InputError("--connectivity corners is for volumes. Leave it out.", "connectivity")
        return self._joining(voxels)

    def _joining(self, voxels: np.ndarray) -> Joining:
        return Joining(featurewise=True, rough=True)

    def neighbours(self, voxels: np.ndarray, steps: int = 1, corners: bool = False) -> np.ndarray:
        return np.full((len(voxels), 1), -1, np.int32)

    def junctions(self, voxels: np.ndarray) -> np.ndarray | None:
        return None

    def components(self, voxels: np.ndarray, chosen: np.ndarray, corners: bool = False) -> np.ndarray:
        return np.cumsum(chosen) * chosen

    def smoother(self, voxels: np.ndarray, sigma_mm: float) -> Smoother:
        return lambda maps: maps.astype(np.float32)

    def volume(self, voxels: np.ndarray, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        flat = np.full(self.size, fill, dtype=np.float32)
        flat[voxels] = values
        return flat

    def image(
        self, values: np.ndarray, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> Any:
        """A pandas Series, by name."""
        import pandas as pd

        return pd.Series(values, pd.Index(self.names, name="name"), name=description or None)

    def files(
        self, values: np.ndarray, in_mni: bool = False, description: str = "", intent: Intent | None = None
    ) -> dict[str, bytes]:
        return {".tsv": tab_separated(["name", "value"], self.names, map(as_line, values[:, None]))}

    def placement(self, ending: str, in_mni: bool) -> Placement:
        return Placement(ending)


def as_line(values: np.ndarray) -> str:
    """Seven digits each, and nothing for NaN. It is several times as fast as pandas."""
    return (("%.7g\t" * len(values)) % tuple(values.tolist()))[:-1].replace("nan", "")


def tab_separated(header: Sequence[str], names: Sequence[str] | np.ndarray, lines: Iterable[str]) -> bytes:
    """Lines of numbers, each led by its name."""
    file = io.BytesIO()
    file.write(("\t".join(map(_inert, header)) + "\n").encode())
    for name, line in zip(names, lines, strict=True):
        file.write(f"{_inert(name)}\t{line}\n".encode())
    return file.getvalue()


def _inert(name: str) -> str:
    """As any table of ours would hold it."""
    if _PLAIN.fullmatch(name):
        return name
    import pandas as pd

    return table_text(pd.DataFrame({name: []})).rstrip("\n")
