"""What the names of some features say of their geometry."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sbios_engine.errors import InputError
from sbios_engine.inputs.tables.cells import counted, fold, some
from sbios_engine.space.parcels import Parcels
from sbios_engine.space.tracts import Tracts

MOST_REGIONS, MOST_STEPS = 20_000, 100_000
SCHAEFER = re.compile(r"(?:^|_)(?:\d+Networks_[LR]H|^[LR]H)_(?P<network>[A-Za-z]+)_(?:\w+_)?\d+$")

_NUMBERED = re.compile(r"(?P<stem>.*?)[ _.:-]*(?P<node>[0-9]{1,9})", re.S)
_PLACED = re.compile(r"(?P<stem>.*?)[ _](?P<node>-?[0-9]{1,9}(?:\.[0-9]{1,20})?)", re.S)  # as cc_-2.5
# The words that the parcels of Schaefer, Yeo, Gordon and Power are numbered under, and plain words for a region.
_PARCEL_WORDS = re.compile(
    r"\d*networks?|vis(ual|cent|peri)?|som(ato)?mot(or)?[ab]?|sm(hand|mouth)|(sal)?(dors|vent)(r?al)?att(n|ention)[ab]?|"
    r"limbic[ab]?|cont[abc]?|default(mode)?[abc]?|dmn|temppar|auditory|salience|cingulooperc(ular)?|frontoparietal|"
    r"(medial|cingulo)parietal|parietooccip|retrosplenial(temporal)?|"
    r"rois?|parcels?|regions?|labels?|ica?|comp(onent)?|aal\d?|schaefer\d*|gordon\d*|shen\d*|glasser|brainnetome"
)
# Those of tracts, and of places along them. A measure's name, such as fa, tells nothing: regions have it too.
_PROFILE_WORDS = re.compile(
    r"tracts?|bundles?|profile|cc|cca|cst|af|arc|arcuate|ifof?|ilf|slf|uf|unc|uncinate|atr|cg[ch]?|cingulum|callosum|"
    r"corticospinal|fasciculus|forceps|fornix|fx"
)
_FEWEST_TO_CORRELATE, _MOST_TO_CORRELATE = 20, 500  # subjects
_CLOSER = 0.75  # how much neighbours on a profile differ, at most, as a share of how much distant nodes do
_SHORTEST = 3  # nodes, for numbered columns to pass for a profile
_MOSTLY = 0.8

Arranged = tuple[Tracts | Parcels, np.ndarray, list[str]]  # with each feature's position in the input, and notes


def arrange_columns(names: Sequence[str], kind: str, values: np.ndarray | None = None) -> Arranged:
    """Arrange wide columns as profiles or as regions: by `kind`, or else by their names and `values` (n, columns)."""
    stems, nodes = _stems_and_nodes(names)
    if kind == "regions" or (kind == "auto" and not _are_profiles(stems, nodes, values)):
        geometry, order, notes = as_regions(names)
        if kind == "auto":
            notes.append(f"The {len(names):,} features are taken to be regions, with no neighbours (--kind).")
        return geometry, order, notes
    if len(set(stems)) == len(names):
        stems, nodes = ["Profile"] * len(names), [i + 1.0 for i in range(len(names))]
        geometry, order, notes = as_profiles(names, stems, np.array(nodes, float))
        return geometry, order, [*notes, "The columns share no numbered stem, so they are one profile, in their order."]
    geometry, order, notes = as_profiles(names, stems, np.array(nodes, float))
    if kind == "auto":
        notes.append(
            f"The columns share stems and end in consecutive numbers, so they are taken to be "
            f"{counted(len(set(stems)), 'profile')} ({some(dict.fromkeys(stems), 4)}), in which a node's neighbours "
            "are the next ones. If they are separate regions, give --kind regions."
        )
    return geometry, order, notes


def as_regions(names: Sequence[str]) -> Arranged:
    if len(names) > MOST_REGIONS:
        raise InputError(f"There are {len(names):,} regions; the limit is {MOST_REGIONS:,}.", "features")
    return Parcels(tuple(names)), np.arange(len(names)), []


def as_profiles(names: Sequence[str], tracts: Sequence[str], nodes: np.ndarray) -> Arranged:
    """Each name's tract, and its number along that."""
    pairs = Counter(zip(tracts, nodes.tolist(), strict=True))
    if twice := [
        name for name, tract, node in zip(names, tracts, nodes.tolist(), strict=True) if pairs[tract, node] > 1
    ]:
        raise InputError(f"These columns are the same node: {some(twice)}. Keep one, or give --kind regions.", "kind")
    numbers = {tract: i for i, tract in enumerate(dict.fromkeys(tracts))}
    tract = np.array([numbers[one] for one in tracts])
    order = np.lexsort((nodes, tract))
    tract, nodes = tract[order], nodes[order]
    steps = np.concatenate([_steps(own) for own in np.split(nodes, np.flatnonzero(np.diff(tract)) + 1)])
    if steps.max() > MOST_STEPS:
        raise InputError("The nodes' numbers are too uneven for a profile. Give --kind regions.", "kind")
    geometry = Tracts(tuple(names[i] for i in order), tuple(numbers), tract, nodes, steps)
    gaps = [geometry.node_names[i] for i in np.flatnonzero(np.diff(steps) > 1)]
    return geometry, order, [f"A profile breaks after {some(gaps)}, where nobody has the next node."] if gaps else []


def only_count(labels: Sequence[str]) -> bool:
    """Whether they are 0, 1, 2 or V1, V2, V3, which say where a row is and not what."""
    stem = re.sub(r"[0-9]+$", "", labels[0])
    return any(list(labels) == [f"{stem}{i + first}" for i in range(len(labels))] for first in (0, 1))


def _stems_and_nodes(names: Sequence[str]) -> tuple[list[str], list[float]]:
    """A sign or a decimal point is part of the number if every name can be read so, and no two then coincide."""
    placed = [(found["stem"], float(found["node"])) for name in names if (found := _PLACED.fullmatch(name))]
    if len(set(placed)) == len(names) and any(node < 0 or node % 1 for _, node in placed):
        return [stem or "Profile" for stem, _ in placed], [node for _, node in placed]
    numbered = [_NUMBERED.fullmatch(name) for name in names]
    stems = [found["stem"] or "Profile" if found else name for name, found in zip(names, numbered, strict=True)]
    return stems, [float(found["node"]) if found else 1.0 for found in numbered]


def _steps(nodes: np.ndarray) -> np.ndarray:
    """From the first, in units of the usual distance between two."""
    gaps = np.diff(nodes)
    usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1
    return np.cumsum([0, *np.maximum(np.rint(gaps / usual), 1)]).astype(np.int64)


def _are_profiles(stems: Sequence[str], nodes: Sequence[float], values: np.ndarray | None) -> bool:
    """Parcels are numbered in a row too, within their networks or lobes, so the numbers alone don't make a profile."""
    if not _are_consecutive(stems, nodes):
        return False
    lengths = Counter(stems)
    for words, answer in ((_PARCEL_WORDS, False), (_PROFILE_WORDS, True)):
        named = (count for stem, count in lengths.items() if any(map(words.fullmatch, re.split(r"[\W_]", fold(stem)))))
        if sum(named) > len(stems) / 2:
            return answer
    if values is not None and len(values) >= _FEWEST_TO_CORRELATE:
        return _neighbours_are_alike(stems, nodes, values)
    # Tracts are cut into one number of nodes, and networks have any number of parcels.
    return len(set(lengths.values())) < 3


def _neighbours_are_alike(stems: Sequence[str], nodes: Sequence[float], values: np.ndarray) -> bool:
    """Return whether consecutive columns agree clearly better, over subjects, than those half a profile apart."""
    ranks = pd.DataFrame(values[:: len(values) // _MOST_TO_CORRELATE + 1]).rank(pct=True).to_numpy()
    stem = pd.factorize(np.array(stems, object))[0]
    order = np.lexsort((nodes, stem))
    near, far = [], []
    for own in np.split(ranks[:, order], np.flatnonzero(np.diff(stem[order])) + 1, axis=1):
        if own.shape[1] >= _SHORTEST:
            half = max(own.shape[1] // 2, 2)
            near.append(np.ravel(own[:, 1:] - own[:, :-1]))
            far.append(np.ravel(own[:, half:] - own[:, :-half]))
    steps, leaps = (pd.Series(np.concatenate(each) ** 2).mean() for each in (near, far))
    return not steps > _CLOSER * leaps


def _are_consecutive(stems: Sequence[str], nodes: Sequence[float]) -> bool:
    numbers = defaultdict(list)
    for stem, node in zip(stems, nodes, strict=True):
        numbers[stem].append(node)
    if any(node % 1 for node in nodes):
        numbers.update({stem: _steps(np.unique(own)).tolist() for stem, own in numbers.items()})
    runs = (own for own in numbers.values() if len(own) >= max(_SHORTEST, _MOSTLY * (max(own) - min(own) + 1)))
    return sum(map(len, runs)) >= _MOSTLY * len(stems)
