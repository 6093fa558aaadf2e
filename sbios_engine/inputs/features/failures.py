"""The marks that pipelines leave where a feature could not be measured: a code such as -999, or an exact 0."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sbios_engine.inputs.tables.cells import counted, some
from sbios_engine.inputs.tables.missing_codes import (
    OFF,
    as_values,
    codes_for,
    declared_codes,
    find_codes,
    is_clear_of_zero,
    may_have_codes,
)
from sbios_engine.settings import Settings
from sbios_engine.space.features import Features

_SPREAD_OUT = 0.3  # the 5th percentile over the median, in a measure as variable as a small parcel's area
_MANY = 20  # subjects with a value, beside whom any number of zeros can be told from values
_NEAR = 0.25  # as a share of a code


@dataclass(frozen=True, eq=False)
class Failures:
    marks: dict[float, np.ndarray]  # for each value that means missing, (size,) whether it does so at each feature
    guessed: list[float]  # the codes that nobody declared
    warnings: list[str]


def feature_labels(geometry: Features, measure: str | None) -> list[tuple[str, ...]]:
    """Return the names by which --missing-codes may refer to each feature: its own, its tract's and the measure's."""
    return [(name, stem, measure or name) for name, stem in zip(geometry.names, geometry.stems, strict=True)]


def declared_marks(geometry: Features, entries: Sequence[str], measure: str | None) -> dict[float | str, np.ndarray]:
    """Return (size,) where each number in --missing-codes applies, and under OFF where guessing is turned off."""
    declared = declared_codes(entries)
    marks: dict[float | str, np.ndarray] = defaultdict(lambda: np.zeros(geometry.size, bool))
    for feature, labels in enumerate(feature_labels(geometry, measure) if declared else ()):
        codes = codes_for(declared, *labels)
        for code in as_values(codes):
            marks[code][feature] = True
        if OFF in codes:
            marks[OFF][feature] = True
    return dict(marks)


def find_failures(values: np.ndarray, subjects: Sequence[str], geometry: Features, settings: Settings) -> Failures:
    """Judge `values` (subjects, size), in which what is found is replaced by NaN."""
    declared = declared_marks(geometry, settings.missing_codes, settings.measure)
    marks = {code: where for code, where in declared.items() if not isinstance(code, str)}
    _blank(values, marks)
    sure, doubtful = _codes(values, geometry, declared_codes(settings.missing_codes), settings.measure)
    warnings = []
    if sure:
        warnings.append(
            f"The features have {_where(sure, geometry)}, far from the other values. That was taken as a code for "
            f"missing, in {_whose(_blank(values, sure), subjects)}. If it is a value, give --missing-codes {OFF}."
        )
    if doubtful:
        warnings.append(
            f"The features have {_where(doubtful, geometry)}, far from the other values. It is used as a value. If it "
            f"means missing, list it in --missing-codes; if not, give {OFF} there."
        )
    judged = settings.zeros == "auto" and not geometry.are_edges
    zeros = {0.0: failed} if judged and (failed := _failed_zeros(values)).any() else {}
    if zeros:
        warnings.append(
            f"The features have {_where(zeros, geometry)}, where the other values are well above it. Pipelines write "
            f"an exact zero where they fail, so it was taken as missing, in {_whose(_blank(values, zeros), subjects)}. "
            "If it is a real value, give --zeros value."
        )
    for code, where in (sure | zeros).items():
        marks[code] = marks.get(code, False) | where
    return Failures(marks, sorted(sure), warnings)


def _codes(
    values: np.ndarray, geometry: Features, declared: Mapping[str, set[str]], measure: str | None
) -> tuple[dict[float, np.ndarray], dict[float, np.ndarray]]:
    """Return (sure, doubtful), each as `Failures.marks`. Edges are all of one measure, and are judged together."""
    sure: dict[float, np.ndarray] = defaultdict(lambda: np.zeros(geometry.size, bool))
    doubtful: dict[float, np.ndarray] = defaultdict(lambda: np.zeros(geometry.size, bool))
    pooled = geometry.are_edges
    columns = values.reshape(-1, 1) if pooled else values
    labels = [("",)] if pooled else feature_labels(geometry, measure)
    whole = None
    for column in np.flatnonzero(may_have_codes(columns)).tolist():
        if OFF in (given := codes_for(declared, *labels[column])):
            continue
        clear, unclear = find_codes(columns[:, column].astype(float), labels[column][0])
        for code in clear + unclear:
            whole = whole or np.unique(values[values % 1 == 0], return_counts=True)
            if _stands_alone(code, code in clear, *whole):
                # Once any code is declared, nothing else is taken for missing.
                (sure if code in clear and not given else doubtful)[code][slice(None) if pooled else column] = True
    return dict(sure), dict(doubtful)


def _stands_alone(code: float, clear: bool, numbers: np.ndarray, counts: np.ndarray) -> bool:
    """Return whether the whole table lacks whole numbers around the code. Around a `clear` one, it may have a few.

    Among many columns of counts, some will have 99 as their greatest value by chance, but as many will have 93.
    """
    near = (np.abs(numbers - code) <= max(_NEAR * abs(code), 1)) & (numbers * code > 0) & (numbers != code)
    return not near.any() or (clear and bool(counts[numbers == code].sum() > 3 * counts[near].max()))


def _failed_zeros(values: np.ndarray) -> np.ndarray:
    """Return (size,) whether a feature has zeros that lie far outside its other values."""
    zeros, others = (values == 0).sum(axis=0), (np.isfinite(values) & (values != 0)).sum(axis=0)
    far, apart = np.zeros((2, len(zeros)), bool)
    for column in np.flatnonzero(zeros).tolist():
        few = zeros[column] <= others[column] / 3
        far[column] = (few or others[column] >= _MANY) and is_clear_of_zero(values[:, column])
        apart[column] = far[column] or (few and is_clear_of_zero(values[:, column], _SPREAD_OUT))
    real = np.count_nonzero((zeros > 0) & (others > 0) & ~apart)
    # Where most zeros are failures, so are those of the more variable features. Where real zeros are common, as among
    # counts or lesions, the few features that pass do so by chance.
    if far.sum() > real:
        return apart
    return far if real < max(5, len(zeros) / 4) else np.zeros_like(far)


def _blank(values: np.ndarray, marks: Mapping[float, np.ndarray]) -> np.ndarray:
    """Put NaN at the marks, and return how many each subject had."""
    counts = np.zeros(len(values), int)
    for code, where in marks.items():
        found = (values == np.float32(code)) & where
        values[found] = np.nan
        counts += found.sum(axis=1)
    return counts


def _where(marks: Mapping[float, np.ndarray], geometry: Features) -> str:
    def places(where: np.ndarray) -> str:
        return "some edges" if geometry.are_edges else some(map(repr, geometry.names[where].tolist()), 4)

    return some((f"{code:g} in {places(where)}" for code, where in marks.items()), 4)


def _whose(counts: np.ndarray, subjects: Sequence[str]) -> str:
    return f"{counted(int(counts.sum()), 'cell')} of {some(subjects[row] for row in np.flatnonzero(counts).tolist())}"
