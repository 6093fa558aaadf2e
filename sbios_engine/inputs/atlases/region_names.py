"""Read the names of an atlas's regions. Where a file could be numbered in two ways, the atlas must settle which."""

import csv
import re
from collections.abc import Collection
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from sbios_engine.errors import InputError
from sbios_engine.inputs.images.files import image_stem
from sbios_engine.inputs.tables.cells import counted, some, trim
from sbios_engine.inputs.tables.header import role_key
from sbios_engine.inputs.tables.sheets import decode, read_bytes
from sbios_engine.scope import Scope

Names = dict[int, str]

_BACKGROUND = re.compile(r"background|bg|unknown|unclassified|unlabell?ed|none|nolabel|clearlabel|outside|null|empty|")
_VALUE_HEADS = ("index", "value", "id", "labelid", "roiid", "roilabel", "regionid", "number", "no", "label", "roi")
_NAME_HEADS = ("name", "names", "labelname", "roiname", "regionname", "region", "structure", "label", "labels", "roi")
_INTEGER = re.compile(r"[0-9]{1,9}(?:\.0+)?")
_NAME_FILE = re.compile(r"(.*?)(?:\.nii(?:\.gz)?)?(?:[_.-](?:dseg|labels?|names|lut))?\.(?:txt|tsv|csv|xml)", re.I)


def read_names(path: Path, values: Collection[int]) -> Names:
    """{value: name} from the file at `path`. It names every one of the atlas's `values`, or it is refused."""
    data = read_bytes(path, "labels")
    # XML declares its own encoding, so it is parsed from the bytes.
    if data.lstrip().startswith(b"<") or (text := decode(data, path, None, "labels")[0]).lstrip().startswith("<"):
        numberings = [_from_xml(_parse_xml(data, path))]
    else:
        lines = [line for line in map(str.rstrip, text.split("\n")) if trim(line) and not trim(line).startswith("#")]
        numberings = _from_columns(lines, path) or [_from_list(list(map(trim, lines)), sorted(values), path)]
    for names in numberings:
        if 0 in names and not _is_background(names[0]):
            # Counted from 0, or is 0 a background with an unusual name? Only the highest value can tell.
            if max(values) != max(names) + 1:
                raise InputError(
                    f"{path} gives 0, the background, the name '{names[0]}', so its names may be off by one. "
                    "Number them by the values in the atlas.",
                    "labels",
                )
            names = {value + 1: name for value, name in names.items()}
        if set(values) <= names.keys():
            return {value: name for value, name in names.items() if value}
    unnamed = [str(value) for value in sorted(values) if value not in numberings[0]]
    raise InputError(
        f"{path} has no name for the atlas's values {some(unnamed)}, so it may belong to another atlas. "
        "Give a file with a value and a name for every region.",
        "labels",
    )


def find_names(atlas: Path, values: Collection[int], scope: Scope) -> tuple[Names, str]:
    """(names, a note) from a file beside the atlas that clearly belongs to it. The names are empty if none does."""
    fitting = {}
    for path in name_files_of(atlas, scope):
        try:
            names = read_names(path, values)
        except InputError:
            continue
        if len(values) >= 0.75 * len(names):
            fitting[path.name] = names
    if len({tuple(names[value] for value in sorted(values)) for names in fitting.values()}) == 1:
        name, names = next(iter(fitting.items()))
        return names, f"Region names were read from {name}, found beside the atlas."
    cause = f"{' and '.join(fitting)} disagree" if fitting else "no file beside the atlas fits it"
    return {}, f"Regions are named by their values, since {cause}. Give their names with --labels."


def name_files_of(atlas: Path, scope: Scope) -> list[Path]:
    """Files named as the atlas is, or else FSL descriptions that cite it, or else files named as it begins."""
    stem = image_stem(atlas.name)
    beside = _name_files(atlas.parent, scope)
    if same := [path for path, own in beside.items() if own in (stem, re.sub(r"_(dseg|probseg)$", "", stem))]:
        return same
    described = [path for path in (*beside, *_name_files(atlas.parent.parent, scope)) if path.suffix == ".xml"]
    if citing := [path for path in described if _cites(path, stem)]:
        return citing
    return [path for path, own in beside.items() if own and re.match(re.escape(own) + "[_-]", stem)]


def _name_files(folder: Path, scope: Scope) -> dict[Path, str]:
    try:
        paths = sorted(folder.iterdir()) if scope.allows(folder) else []
    except OSError:
        return {}
    return {path: match[1] for path in paths if (match := _NAME_FILE.fullmatch(path.name)) and scope.allows(path)}


def _cites(path: Path, stem: str) -> bool:
    def family(name: str) -> str:  # one description serves every threshold and resolution
        return re.sub(r"(-thr\d+)?(-\dmm)?$", "", image_stem(name.strip().split("/")[-1]))

    try:
        root = _parse_xml(read_bytes(path, "labels"), path)
    except InputError:
        return False
    return any(family(node.text or "") == family(stem) for node in root.iterfind("header/images/*"))


def _is_background(name: str) -> bool:
    return _BACKGROUND.fullmatch(role_key(name)) is not None


def _parse_xml(data: bytes, path: Path) -> Element:
    try:
        return ElementTree.fromstring(data.lstrip())
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise InputError(f"{path} can't be read as XML ({error}).", "labels") from None


def _from_xml(root: Element) -> Names:
    names = {}
    for label in root.iter("label"):
        index = (label.get("index") or label.findtext("index") or "").strip()
        if _INTEGER.fullmatch(index):
            names[int(float(index))] = trim(label.findtext("name") or label.text or "")
    # FSL numbers a probabilistic atlas's volumes from 0, and its label images hold that index plus one.
    probabilistic = (root.findtext("header/type") or "").strip().lower().startswith("probab")
    if probabilistic and 0 in names and not _is_background(names[0]):
        return {index + 1: name for index, name in names.items()}
    return names


def _from_columns(lines: list[str], path: Path) -> list[Names]:
    """The ways in which lines of values and names can be read, best first. There are none for a plain list."""
    if names := _from_mrtrix([line.split() for line in lines]):
        return [names]
    delimiter = next((mark for mark in "\t|;," if all(mark in line for line in lines)), None)
    if delimiter in (",", ";") and all(re.match(r"\s*[0-9]+ +[^\s,;]", line) for line in lines):
        delimiter = None  # it is part of the names, as in "1 Frontal gyrus, front"
    try:
        cut = csv.reader(lines, delimiter=delimiter) if delimiter else map(_words, lines)
        rows = [[trim(cell) for cell in row] for row in cut]
    except csv.Error as error:
        raise InputError(f"{path} can't be read ({error}).", "labels") from None
    if not rows:
        return []
    heads = [role_key(cell) for cell in rows[0]]
    named = [heads.index(head) for head in _NAME_HEADS if head in heads]
    if named and len(heads) > 1 and not any(map(_INTEGER.fullmatch, rows[0])):
        body = rows[1:]
        numbered = [i for i in (heads.index(head) for head in _VALUE_HEADS if head in heads) if _integers(body, i)]
        words = [i for i in named if not _integers(body, i)]
        if not numbered or not words or any(len(row) <= words[0] for row in body):
            raise InputError(f"{path} needs a column 'index' of whole numbers and a column 'name'.", "labels")
        last = words[0] == len(heads) - 1 and not delimiter
        return [_zipped(body, numbered[0], [" ".join(r[words[0] :]) if last else r[words[0]] for r in body], path)]
    if not _integers(rows, 0):
        if all(len(row) == 3 for row in rows) and _integers(rows, 2) and delimiter:  # AAL: code, name, value
            return [_zipped(rows, 2, [row[1] for row in rows], path)]
        if not _integers(rows[1:], 0):
            return []
        rows = rows[1:]  # below a title or a header in unknown words
    if min(map(len, rows)) < 2:
        return []
    numberings = [_zipped(rows, 0, _names_in(rows, delimiter), path)]
    if all(len(row) == 3 for row in rows) and _integers(rows, 2) and len({row[2] for row in rows}) == len(rows):
        numberings.append(_zipped(rows, 2, [row[1] for row in rows], path))  # AAL's images hold 2001, 2002, ...
    return numberings


def _from_mrtrix(rows: list[list[str]]) -> Names:
    """Read MRtrix's rows of a value, perhaps an abbreviation, a name and a colour. Return nothing for any other layout.

    A region may be listed again, in the same colour, under the name that another FreeSurfer gives it. The first counts.
    """
    if {len(row) for row in rows} not in ({6}, {7}) or not all(_integers(rows, i) for i in (0, -4, -3, -2, -1)):
        return {}
    first = {row[0]: row for row in reversed(rows)}
    if any(row[-4:] != first[row[0]][-4:] for row in rows):
        return {}
    # Otherwise the two words are one name, as in "Left Amygdala".
    abbreviated = not any(re.search("[a-z]{3}", row[1]) for row in rows)
    distinct = all(len({row[i] for row in first.values()}) == len(first) for i in (1, -5))
    if not distinct or (len(rows[0]) == 7 and not abbreviated):
        return {}
    return {int(float(value)): row[-5].strip('"') for value, row in reversed(first.items())}


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def _integers(rows: list[list[str]], column: int) -> bool:
    return bool(rows) and all(len(row) > column and _INTEGER.fullmatch(row[column]) for row in rows)


def _names_in(rows: list[list[str]], delimiter: str | None) -> list[str]:
    """Each row's name, from among the colours and codes that may surround it."""
    is_word = [[not re.fullmatch(r"[\d.]*", cell) for cell in row] for row in rows]
    spans = [[i for i, word in enumerate(flags) if word] or [1] for flags in is_word]
    if delimiter:
        return [row[span[0]] for row, span in zip(rows, spans, strict=True)]
    names = [" ".join(row[span[0] : span[-1] + 1]) for row, span in zip(rows, spans, strict=True)]
    if len(set(names)) == len(names):
        return names
    # The number after the words is part of the name, as in "Network 2".
    return [" ".join(row[span[0] : span[-1] + 2]) for row, span in zip(rows, spans, strict=True)]


def _zipped(rows: list[list[str]], column: int, names: list[str], path: Path) -> Names:
    numbered: Names = {}
    for row, name in zip(rows, names, strict=True):
        if numbered.setdefault(int(float(row[column])), name) != name:
            raise InputError(f"{path} gives the value {row[column]} two names. Keep one.", "labels")
    return numbered


def _from_list(names: list[str], values: list[int], path: Path) -> Names:
    """Names without numbers. A list may go on past the atlas's last region, as one that was cut to a mask has."""
    if names and role_key(names[0]) in _NAME_HEADS:
        names = names[1:]
    anchored = bool(names) and _is_background(names[0])
    names = names[anchored:]
    if len(names) == values[-1] + 1 and not anchored:
        raise InputError(
            f"{path} lists one name more than the atlas's highest value, {values[-1]}, so '{names[0]}' could be its "
            "background. If it is, call the first line Background; if not, add a first line that is.",
            "labels",
        )
    if len(names) >= values[-1]:
        return dict(enumerate(names, 1))
    if len(names) == len(values):
        return dict(zip(values, names, strict=True))
    raise InputError(
        f"{path} lists {counted(len(names), 'name')}, but the atlas has {counted(len(values), 'region')} with values "
        f"up to {values[-1]}. Put each region's value before its name.",
        "labels",
    )
