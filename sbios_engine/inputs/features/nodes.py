"""The names and networks of a connectome's nodes, from the matrices' own labels and from --labels."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sbios_engine.errors import InputError
from sbios_engine.inputs.atlases.region_names import read_names
from sbios_engine.inputs.features.naming import SCHAEFER, only_count
from sbios_engine.inputs.tables.cells import counted, fold, is_missing, some
from sbios_engine.inputs.tables.header import role_key
from sbios_engine.inputs.tables.sheets import decode, read_bytes, split_text
from sbios_engine.inputs.tables.table import expand_home
from sbios_engine.scope import Scope
from sbios_engine.settings import Settings
from sbios_engine.space.connectome import Connectome

ONE_NETWORK, MOST_NODES, MOST_NETWORKS = "All", 2000, 100
_TITLE_ROWS = 5
_NAME_HEADS = ("name", "label", "nodename", "roiname", "node", "region", "roi", "parcel")
_NUMBER_HEADS = ("index", "id", "number", "nodeid", "roilabel", "value", "node", "label", "roi")
_NETWORK_HEAD = re.compile("network|community|system|module|lobe")


@dataclass(frozen=True)
class Node:
    number: int | None
    name: str
    network: str
    cells: tuple[str, ...] = ()  # of its row in a table, any of which may be the matrices' label for it


def make_connectome(count: int, keys: Sequence[str], settings: Settings, scope: Scope) -> tuple[Connectome, list[str]]:
    """(the geometry, notes). `keys` are the matrices' own labels, if they have any."""
    if not 2 <= count <= MOST_NODES:
        raise InputError(f"The matrices have {counted(count, 'node')}, and need from 2 to {MOST_NODES:,}.", "images")
    if settings.labels:
        path = scope.check(expand_home(settings.labels), "labels")
        nodes, how = _matched(_read_nodes(path, keys, count), keys, count, path)
        notes = [f"The nodes are named by {path.name}, {how}."]
    else:
        nodes, notes = [Node(None, key, "") for key in keys or [str(i + 1) for i in range(count)]], []
    networks = [node.network or _network_in(node.name) for node in nodes]
    if not any(networks):
        networks = [ONE_NETWORK] * count
        notes.append(
            "The nodes have no networks. To give them some, name a table with 'name' and 'network' in --labels."
        )
    spelling: dict[str, str] = {}
    networks = [spelling.setdefault(fold(one), one) for one in (one or "Other" for one in networks)]
    numbers = {name: i for i, name in enumerate(spelling.values())}
    if len(numbers) > MOST_NETWORKS:
        raise InputError(f"The nodes are in {len(numbers):,} networks; the limit is {MOST_NETWORKS}.", "labels")
    network = np.array([numbers[one] for one in networks], np.int32)
    return Connectome(tuple(node.name for node in nodes), tuple(numbers), network, tuple(keys)), notes


def _network_in(name: str) -> str:
    return found["network"] if (found := SCHAEFER.search(name)) else ""


def _read_nodes(path: Path, keys: Sequence[str], count: int) -> list[Node]:
    """A table with a column of networks, a list of each node's network, or any file of an atlas's names."""
    text = decode(read_bytes(path, "labels"), path, None, "labels")[0]
    rows = [cells for _, cells in split_text(text, path, "labels").rows if not cells[0].startswith("#")]
    for start, cells in enumerate(rows[:_TITLE_ROWS]):
        heads = [role_key(cell) for cell in cells]
        headed = [i for i, head in enumerate(heads) if _NETWORK_HEAD.search(head) and not SCHAEFER.search(cells[i])]
        alone = len(heads) == 1 and start == 0 and len(rows) == count + 1
        if headed and (alone or set(heads) & {*_NAME_HEADS, *_NUMBER_HEADS}):
            return _from_columns(heads, rows[start + 1 :], headed[0], path)
        if (
            set(heads) & set(_NAME_HEADS)
            and heads[1:]
            and keys
            and not all(map(str.isdecimal, keys))
            and not only_count(keys)
        ):
            return _from_columns(heads, rows[start + 1 :], None, path)
    coded = keys and all(map(str.isdecimal, keys)) and not only_count(keys)
    named = read_names(path, list(map(int, keys)) if coded else range(1, count + 1))
    nodes = [Node(number, name, "") for number, name in sorted(named.items())]
    if len(set(named.values())) > len(named) / 2:
        return nodes
    return [Node(node.number, f"{node.name} {node.number}", node.name) for node in nodes]


def _from_columns(heads: list[str], rows: list[list[str]], network: int | None, path: Path) -> list[Node]:
    if short := [row[0] for row in rows if len(row) < len(heads)]:
        raise InputError(f"These rows of {path} have too few cells: {some(short)}.", "labels")
    whole = [i for i in range(len(heads)) if all(row[i].isdecimal() for row in rows)]
    number = next((heads.index(head) for head in _NUMBER_HEADS if head in heads and heads.index(head) in whole), None)
    name = next((heads.index(head) for head in _NAME_HEADS if head in heads and heads.index(head) not in whole), None)
    nodes = []
    for position, row in enumerate(rows, 1):
        own = "" if network is None or is_missing(row[network]) else row[network]
        value = None if number is None else int(row[number])
        called = f"{own} {position if value is None else value}" if name is None else row[name]
        nodes.append(Node(value, called, own, tuple(row[i] for i in range(len(heads)) if i not in whole)))
    return nodes


def _matched(nodes: list[Node], keys: Sequence[str], count: int, path: Path) -> tuple[list[Node], str]:
    """(each row's node, how it was found)"""
    if twice := [name for name, times in Counter(fold(node.name) for node in nodes).items() if times > 1]:
        raise InputError(f"{path} gives several nodes the same name: {some(twice)}. Give each its own.", "labels")
    by_name, by_number = {fold(node.name): node for node in nodes}, {str(node.number): node for node in nodes}
    if keys and all(fold(key) in by_name for key in keys):
        return [by_name[fold(key)] for key in keys], "matched on their names"
    for column in zip(*(node.cells for node in nodes), strict=True):  # such as xcp_d's cifti_label
        others = [fold(node.name if is_missing(cell) else cell) for cell, node in zip(column, nodes, strict=True)]
        by_other = dict(zip(others, nodes, strict=True))
        if keys and len(by_other) == len(nodes) and all(fold(key) in by_other for key in keys):
            return [by_other[fold(key)] for key in keys], "matched on another column of their names"
    if keys and not only_count(keys) and all(key in by_number for key in keys):
        return [by_number[key] for key in keys], "matched on their numbers"
    if keys and not only_count(keys):
        unknown = [key for key in keys if fold(key) not in by_name]
        raise InputError(
            f"{path} has no row for these nodes of the matrices: {some(unknown)}. Name them alike.", "labels"
        )
    if len(nodes) != count:
        raise InputError(f"{path} names {counted(len(nodes), 'node')}, and the matrices have {count:,}.", "labels")
    if nodes[0].number is None:
        return nodes, "in the order of its rows"
    return sorted(nodes, key=lambda node: node.number or 0), "in the order of their numbers"
