"""Profiles, regions and edges: from a table, an array, or a file for each subject."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import nibabel as nib
import numpy as np

from sbios_engine.errors import InputError, listing
from sbios_engine.inputs.atlases.atlas import Atlas
from sbios_engine.inputs.features.matrices import Labelled, in_order, read_matrix, read_parcels, symmetric
from sbios_engine.inputs.features.nodes import ONE_NETWORK, make_connectome
from sbios_engine.inputs.features.numbers import as_numbers
from sbios_engine.inputs.features.on_brain import place_on_brain
from sbios_engine.inputs.features.pairing import HeldFeatures
from sbios_engine.inputs.features.sheet import read_sheet
from sbios_engine.inputs.images.files import Unreadable, Volume, holds_features
from sbios_engine.inputs.images.reading import Reading, blank, summarise
from sbios_engine.inputs.images.sources import Pairing, Source
from sbios_engine.inputs.readers.interface import GeometryReader
from sbios_engine.inputs.readers.sampling import FEW, spread
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.connectome import Connectome
from sbios_engine.space.features import Features
from sbios_engine.space.geometry import Smoother
from sbios_engine.space.parcels import Parcels
from sbios_engine.space.tracts import Tracts
from sbios_engine.typed import flag

F = TypeVar("F", Tracts, Parcels, Connectome)

_FEWEST_FOR_A_SCALE = 50  # features, for a subject's typical value to say anything of their units


class FeatureRows:
    def __init__(
        self, values_of: Callable[[Volume], np.ndarray], features: np.ndarray, places: np.ndarray, zeros_missing: bool
    ) -> None:
        """`places` are where the `features` lie in a subject's flattened values."""
        self._features = features
        self._values_of, self._places, self._zeros_missing = values_of, places, zeros_missing
        self.current = ""

    def read(self, source: Source, row: np.ndarray) -> Reading:
        self.current = source.image.name
        row[:] = self._values_of(source.image).take(self._places)
        for code, where in source.marks.items():
            row[(row == np.float32(code)) & where[self._features]] = np.nan
        reading = summarise(row, np.count_nonzero(blank(row, None, self._zeros_missing)))
        if len(row) >= _FEWEST_FOR_A_SCALE:
            # Where features have several units, a median would leap from one to another with a missing value.
            return replace(reading, scale=float(np.nanmean(np.abs(row))) if reading.observed else 0.0)
        # A few counts or scores may well be alike by chance.
        return replace(reading, scale=0.0, constant=False, checksum=reading.checksum if (row % 1 > 0).any() else 0)


class FeatureReader(GeometryReader[F]):
    kind_name: str  # for messages
    kind: type[Features]
    unused: tuple[str, ...] = ("mask", "masks", "resample", "mesh", "atlas", "labels")  # settings

    @classmethod
    def claims(cls, sample: Sequence[Source], settings: Settings) -> bool:
        """By a vote, so that an odd file is the one that is blamed."""
        if isinstance(held := sample[0].image.image, HeldFeatures):
            return type(held.geometry) is cls.kind
        return sum(cls._is_own_file(source.image.parts[0]) for source in sample) > len(sample) / 2

    @classmethod
    def inspect(
        cls, sources: Sequence[Source], settings: Settings, scope: Scope, tick: Callable[[int], None]
    ) -> tuple[Self, list[str], list[str]]:
        for name in cls.unused:
            if name in settings.changed() and (name, settings.atlas) != ("atlas", "none"):
                raise InputError(f"{flag(name)} does not apply to {cls.kind_name}. Leave it out.", name)
        if sources[0].mask:
            raise InputError(f"Masks do not apply to {cls.kind_name}. Empty a missing value's cell.", "mask_column")
        if isinstance(held := sources[0].image.image, HeldFeatures):
            return cls(held.geometry), [], []  # type: ignore[arg-type]
        unused_measure = settings.measure not in (None, sources[0].image.variable)
        if settings.kind == "profiles" or unused_measure:
            name = "measure" if unused_measure else "kind"
            raise InputError(f"{flag(name)} is for --features, and these files hold {cls.kind_name}.", name)
        geometry, notes = cls._of_files(cls._commonest(sources), settings, scope)
        return cls(geometry), notes, []

    def atlas(self, pairing: Pairing, settings: Settings, scope: Scope, outline: np.ndarray) -> Atlas:
        region, names, title = self._regions()
        present = {value + 1: names[value] for value in np.unique(region).tolist()}
        return Atlas(region.astype(np.int32) + 1, present, title, False, (), ())

    def rows(self, voxels: np.ndarray, zeros_missing: bool, resample: bool) -> FeatureRows:
        return FeatureRows(self._values, voxels, voxels, zeros_missing)

    def read_map(self, path_or_image: Any, scope: Scope, field: str) -> np.ndarray:
        """A table of names and values."""
        sheet = read_sheet(scope.check(expand_home(path_or_image), field), Settings())
        if len(sheet.columns) != 2:
            raise InputError(f"{flag(field)} needs two columns: each feature's name, and its value.", field)
        first, second = sheet.columns
        names = sheet.text(first).tolist()
        values = as_numbers({second: sheet.columns[second]}, names, Settings(), sheet.semicolons, sheet.name)
        given = dict(zip(names, values[:, 0].tolist(), strict=True))
        if not given.keys() & set(self.geometry.names):
            raise InputError(f"{sheet.name} names none of the features, such as {self.geometry.names[0]}.", field)
        return np.array([given.get(name, np.nan) for name in self.geometry.names], np.float32)

    @classmethod
    def _is_own_file(cls, volume: Volume) -> bool:
        return False

    @classmethod
    def _read_file(cls, volume: Volume) -> Labelled:
        raise NotImplementedError

    @classmethod
    def _of_files(cls, usual: Labelled, settings: Settings, scope: Scope) -> tuple[F, list[str]]:
        raise NotImplementedError

    def _regions(self) -> tuple[np.ndarray, Sequence[str], str]:
        """(each feature's region, the regions' names, what they are)"""
        raise NotImplementedError

    def _values(self, volume: Volume) -> np.ndarray:
        return volume.image.values

    @classmethod
    def _commonest(cls, sources: Sequence[Source]) -> Labelled:
        """A file with the size and the labels that most of a sample have."""
        found, faults = {}, []
        tally: Counter[tuple[int, tuple[str, ...]]] = Counter()
        for source in spread(sources, FEW):
            try:
                one = cls._read_file(source.image)
            except Unreadable as cause:
                faults.append(f"{source.subject}: {source.image.name} {cause}")
                continue
            found[len(one.values), one.labels] = one
            tally[len(one.values), one.labels] += 1
        if not found:
            raise InputError(f"These files can't be used:{listing(faults)}", "images")
        return found[max(tally, key=lambda key: (tally[key], key[0]))]


class TractReader(FeatureReader[Tracts]):
    kind, kind_name = Tracts, "profiles"

    def blur(self, sigma: float) -> Smoother:
        return self.geometry.smoother(np.arange(self.geometry.size), sigma)

    def _regions(self) -> tuple[np.ndarray, Sequence[str], str]:
        return self.geometry.tract, self.geometry.tracts, "tracts"


class ParcelReader(FeatureReader[Parcels]):
    kind, kind_name = Parcels, "regions"
    unused = ("mask", "masks", "resample")

    @classmethod
    def inspect(
        cls, sources: Sequence[Source], settings: Settings, scope: Scope, tick: Callable[[int], None]
    ) -> tuple[Self, list[str], list[str]]:
        reader, notes, warnings = super().inspect(sources, settings, scope, tick)
        if settings.atlas in ("auto", "none"):
            if given := [name for name in ("labels", "mesh") if getattr(settings, name)]:
                raise InputError(f"For regions, {flag(given[0])} belongs to an atlas file. Give --atlas.", given[0])
            return reader, notes, warnings
        geometry, more, doubts = place_on_brain(reader.geometry, settings, scope)
        return cls(geometry), notes + more, warnings + doubts

    @classmethod
    def _is_own_file(cls, volume: Volume) -> bool:
        return _named(volume, (".pscalar.nii",)) or _axes(volume) == ["ScalarAxis", "ParcelsAxis"]

    @classmethod
    def _read_file(cls, volume: Volume) -> Labelled:
        return read_parcels(volume)

    @classmethod
    def _of_files(cls, usual: Labelled, settings: Settings, scope: Scope) -> tuple[Parcels, list[str]]:
        return Parcels(usual.labels), [
            f"The files hold {len(usual.labels):,} parcels, which are matched on their names."
        ]

    def _regions(self) -> tuple[np.ndarray, Sequence[str], str]:
        return np.arange(self.geometry.size), self.geometry.parcels, "a feature each"

    def _values(self, volume: Volume) -> np.ndarray:
        if isinstance(volume.image, HeldFeatures):
            return volume.image.values
        return in_order(read_parcels(volume), self.geometry.parcels, self.geometry.size)


class ConnectomeReader(FeatureReader[Connectome]):
    kind, kind_name = Connectome, "matrices"
    unused = ("mask", "masks", "resample", "mesh", "atlas", "kind")

    def rows(self, voxels: np.ndarray, zeros_missing: bool, resample: bool) -> FeatureRows:
        cells = self.geometry.ends[voxels].astype(np.intp) @ [len(self.geometry.nodes), 1]
        return FeatureRows(self._values, voxels, cells, zeros_missing)

    def read_map(self, path_or_image: Any, scope: Scope, field: str) -> np.ndarray:
        """A matrix, with the nodes' names or with none."""
        path, nodes = scope.check(expand_home(path_or_image), field), self.geometry.nodes
        try:
            found = read_matrix(Volume((Path(path),)))
            keys = self.geometry.keys if set(found.labels) - set(nodes) else nodes
            matrix = in_order(found, keys if found.labels else (), len(nodes))
        except Unreadable as cause:
            raise InputError(f"{path} {cause}.", field) from None
        return matrix[tuple(self.geometry.ends.T)].astype(np.float32)

    @classmethod
    def _is_own_file(cls, volume: Volume) -> bool:
        named = any(holds_features(path.name) for path in volume.files[:1]) or _named(volume, (".pconn.nii",))
        return named or _axes(volume) == ["ParcelsAxis"] * 2

    @classmethod
    def _read_file(cls, volume: Volume) -> Labelled:
        return read_matrix(volume)

    @classmethod
    def _of_files(cls, usual: Labelled, settings: Settings, scope: Scope) -> tuple[Connectome, list[str]]:
        geometry, notes = make_connectome(len(usual.values), usual.labels, settings, scope)
        order = (
            "matched on their labels"
            if usual.labels
            else "taken to be in the same order in all, as they have no labels"
        )
        return geometry, [
            f"Each file is a matrix of {len(usual.values):,} nodes, {order}. Its diagonal is not used.",
            *notes,
        ]

    def _regions(self) -> tuple[np.ndarray, Sequence[str], str]:
        networks = self.geometry.networks
        first, second = np.sort(self.geometry.network[self.geometry.ends], axis=1).T
        names = [f"{one} -- {other}" for one in networks for other in networks]
        if networks == (ONE_NETWORK,):
            return first, ["the whole connectome"], "no networks"
        return first * len(networks) + second, names, "pairs of networks"

    def _values(self, volume: Volume) -> np.ndarray:
        if isinstance(volume.image, HeldFeatures):
            return symmetric(np.asarray(volume.image.values, float))
        return in_order(read_matrix(volume), self.geometry.keys, len(self.geometry.nodes))


def _named(volume: Volume, endings: tuple[str, ...]) -> bool:
    return bool(volume.files) and volume.files[0].name.lower().endswith(endings)


def _axes(volume: Volume) -> list[str]:
    """Of a CIFTI image in memory."""
    if not isinstance(volume.image, nib.Cifti2Image):
        return []
    return [type(volume.image.header.get_axis(axis)).__name__ for axis in range(volume.image.ndim)]
