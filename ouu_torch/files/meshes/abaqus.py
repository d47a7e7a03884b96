"""Abaqus and CalculiX input files, flat or with parts in an assembly.

meshio knows no heat transfer elements, keeps only the last block of nodes, and does not place instances.
"""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ouu_torch.errors import InputError, InputWarning
from ouu_torch.files.meshes.abaqus_deck import Card, read_cards
from ouu_torch.files.meshes.abaqus_elements import abaqus_shape
from ouu_torch.files.meshes.contents import Contents, Labels
from ouu_torch.files.meshes.raw import whole
from ouu_torch.geometry.shapes import Block, side_block
from ouu_torch.text import listed, plain

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system", "import")
_NONE = np.zeros(0, np.int64)
_NODES, _ELEMENTS, _SIDES = "nset", "elset", "surface"


def read_abaqus(path: Path) -> Contents:
    contents = Contents(np.zeros((0, 3)))
    parts: dict[str, list[Card]] = {}
    instances: list[list[Card]] = []
    current = outside = list[Card]()
    for card in read_cards(path):
        _check_explicit(path, card)
        if card.keyword == "part":
            current = parts[card.option("name").lower()] = [card]
        elif card.keyword == "instance":
            instances.append(current := [card])
        elif card.keyword in ("endpart", "endinstance"):
            current = outside
        else:
            current.append(card)
    if not instances:  # Parts that no assembly places stay where they are.
        instances = [[replace(head, options=head.options | {"part": name})] for name, (head, *_) in parts.items()]

    model = _Scope(contents)
    for head, *cards in instances:
        instance = model.instances[head.option("name").lower()] = _Scope(contents, head.option("name"))
        first = len(contents.points)
        instance.read([*parts[head.option("part").lower()], *cards])
        contents.points[first:] = _placed(contents.points[first:], head)
    model.read(outside)
    model.publish()
    if omitted := [what for scope in (model, *model.instances.values()) for what in scope.omitted]:
        message = f"{path} has {listed(dict.fromkeys(omitted), 10)}. The mesh is read without them."
        warnings.warn(message, InputWarning, stacklevel=2)
    return contents


def _check_explicit(path: Path, card: Card) -> None:
    generates = card.keyword in _GENERATORS and card.data.strip()
    if generates or (card.keyword == "node" and card.options.get("system", "R").upper() != "R"):
        raise InputError(
            f"{path} generates or transforms its mesh with *{card.keyword.upper()}. Import it into Abaqus/CAE and "
            "write the input file again, which lists all nodes and elements."
        )


def _placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """An instance is shifted, and then turned by some degrees about the line through two points."""
    rows = [[_number(word) for word in row] for row in instance.rows()]
    if rows:
        points = points + np.pad(rows[0], (0, 3 - len(rows[0])))
    if len(rows) > 1:
        start, end, angle = np.array(rows[1][:3]), np.array(rows[1][3:6]), np.radians(rows[1][6])
        axis, arms = (end - start) / np.linalg.norm(end - start), points - start
        along = np.outer(arms @ axis, axis)
        points = start + along + np.cos(angle) * (arms - along) + np.sin(angle) * np.cross(axis, arms)
    return points


def _number(word: str) -> float:
    """As Fortran reads it."""
    return float(word.lower().replace("d", "e") or 0)


@dataclass
class _Scope:
    """An instance or the whole model. Each has labels and sets of its own. The case of names does not matter."""

    contents: Contents
    name: str = ""
    instances: dict[str, "_Scope"] = field(default_factory=dict)
    sets: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # By kind, and name in lower case.
    spellings: dict[str, str] = field(default_factory=dict)
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # By kind.
    lookups: dict[str, Labels] = field(default_factory=dict)
    firsts: dict[str, int] = field(default_factory=dict)  # The numbers of its first node and element in `contents`.
    omitted: list[str] = field(default_factory=list)

    def read(self, cards: list[Card]) -> None:
        self.firsts = {_NODES: len(self.contents.points), _ELEMENTS: self.contents.count}
        self._index(_NODES, [self._read_nodes(card) for card in cards if card.keyword == "node"])
        self._index(_ELEMENTS, [self._read_elements(card) for card in cards if card.keyword == "element"])
        for card in cards:
            if card.keyword in (_NODES, _ELEMENTS):
                self._read_set(card)
        for card in cards:
            if card.keyword == _SIDES:
                self._read_surface(card)

    def publish(self) -> None:
        """An instance's set is called Instance.Set, and just Set too if no other has that name."""
        full_names = defaultdict(list)
        for instance in self.instances.values():
            for key, name in instance.spellings.items():
                full_names[key].append(f"{instance.name}.{name}")
        for (kind, key), members in self.sets.items():
            self._publish(kind, self.spellings[key], members)
        for instance in self.instances.values():
            for (kind, key), members in instance.sets.items():
                name = instance.spellings[key]
                self._publish(kind, f"{instance.name}.{name}", members)
                if key in self.spellings:
                    continue
                if len(full_names[key]) == 1:
                    self._publish(kind, name, members)
                else:
                    choices = plain(" or ".join(full_names[key]), limit=200)
                    self.contents.unusable[name] = f"Several instances have this set. Say which: {choices}."

    def _publish(self, kind: str, name: str, members: np.ndarray) -> None:
        if kind == _NODES:
            self.contents.node_sets[name] = members
        else:
            self.contents.add_to_set(name, members)

    def members(self, kind: str, words: list[str]) -> np.ndarray:
        """The nodes or elements that labels and names of sets stand for. Labels that are not defined are left out."""
        found = [self._find(kind, np.array([int(word) for word in words if word.isdigit()], np.int64))]
        for word in (word for word in words if word and not word.isdigit()):
            instance, _, rest = word.lower().partition(".")
            if (kind, word.lower()) in self.sets:
                found.append(self.sets[kind, word.lower()])
            elif instance in self.instances:
                found.append(self.instances[instance].members(kind, [rest]))
            else:
                raise ValueError(f"it refers to the set {word}, which it has not defined")
        return np.concatenate(found)

    def generated(self, kind: str, row: list[str]) -> np.ndarray:
        first, last, step = (*map(int, row), 1)[:3]
        labels = self.labels[kind]
        chosen = (first <= labels) & (labels <= last) & ((labels - first) % (step or 1) == 0)
        return self.firsts[kind] + np.flatnonzero(chosen)

    def _index(self, kind: str, labels: list[np.ndarray]) -> None:
        self.labels[kind] = np.concatenate([_NONE, *labels])
        self.lookups[kind] = Labels(self.labels[kind], "node" if kind == _NODES else "element")
        self.lookups[kind].check_distinct()

    def _find(self, kind: str, labels: np.ndarray) -> np.ndarray:
        places = self.lookups[kind].find(labels)
        if (places < 0).any():
            what = "nodes" if kind == _NODES else "elements"
            self.omitted.append(f"a set with {what} that are not in the mesh, such as {labels[places.argmin()]}")
        return self.firsts[kind] + places[places >= 0]

    def _extend(self, kind: str, name: str, members: np.ndarray) -> None:
        self.spellings.setdefault(name.lower(), name)
        self.sets[kind, name.lower()] = np.union1d(self.sets.get((kind, name.lower()), _NONE), members)

    def _read_nodes(self, card: Card) -> np.ndarray:
        rows = [[*map(_number, row[:4]), *[0.0] * (4 - len(row))] for row in card.rows()]
        table, first = np.array(rows).reshape(-1, 4), len(self.contents.points)
        self.contents.points = np.concatenate([self.contents.points, table[:, 1:]])
        if _NODES in card.options:
            self._extend(_NODES, card.options[_NODES], first + np.arange(len(table)))
        return whole(table[:, 0])

    def _read_elements(self, card: Card) -> np.ndarray:
        shape, labels, elements = abaqus_shape(card.option("type")), _NONE, _NONE
        if shape is None:
            self.omitted.append(f"{card.option('type')} elements, which have no extent")
        else:
            numbers = card.integers()
            if len(numbers) % (1 + shape.nodes):
                raise ValueError(f"its {card.option('type')} elements do not all have {shape.nodes} nodes")
            table = numbers.reshape(-1, 1 + shape.nodes)
            labels, nodes = table[:, 0], self.firsts[_NODES] + self.lookups[_NODES].positions(table[:, 1:])
            if shape.dim == 1 and shape.middles:  # Abaqus lists the nodes along the line.
                nodes = nodes[:, [0, 2, 1]]
            elements = self.contents.add(Block(shape, nodes))
        if _ELEMENTS in card.options:
            self._extend(_ELEMENTS, card.options[_ELEMENTS], elements)
        return labels

    def _read_set(self, card: Card) -> None:
        kind, rows = card.keyword, card.rows()
        scope = self.instances[card.options["instance"].lower()] if "instance" in card.options else self
        if kind == _NODES and _ELEMENTS in card.options:
            blocks = self._blocks(scope.members(_ELEMENTS, [card.options[_ELEMENTS]]))
            members = [block.nodes.ravel() for block in blocks]
        elif "generate" in card.options:
            members = [scope.generated(kind, row) for row in rows]
        else:
            members = [scope.members(kind, [word for row in rows for word in row])]
        self._extend(kind, card.option(kind), np.concatenate([_NONE, *members]))

    def _read_surface(self, card: Card) -> None:
        """Sides S1, S2, ... of elements, or nodes. Any other surface stays empty, so that its use fails."""
        name, kind, rows = card.option("name"), card.options.get("type", "element").lower(), card.rows()
        if kind == "node":
            self._extend(_NODES, name, self.members(_NODES, [row[0] for row in rows]))
            return
        faces = [_NONE]
        if kind == "element" and all(len(row) == 2 and re.fullmatch("[sS][1-6]", row[1]) for row in rows):
            for side in sorted({int(label[1]) for _, label in rows}):
                elements = self.members(_ELEMENTS, [word for word, label in rows if int(label[1]) == side])
                for shape, nodes in self._blocks(elements):
                    faces.append(self.contents.add(side_block(nodes[:, shape.sides[side - 1]])))
        self._extend(_SIDES, name, np.concatenate(faces))

    def _blocks(self, elements: np.ndarray) -> list[Block]:
        blocks, start = [], 0
        for shape, nodes in self.contents.blocks:
            rows = elements[(start <= elements) & (elements < start + len(nodes))] - start
            if len(rows):
                blocks.append(Block(shape, nodes[rows]))
            start += len(nodes)
        return blocks
