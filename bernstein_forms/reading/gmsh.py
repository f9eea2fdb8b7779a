"""Gmsh's formats 2.2, 4.0 and 4.1, after the section "MSH file format" of its manual.

No library does this for us. Gmsh's own package needs system libraries, and meshio drops groups and
fails on parametric nodes, partitions, views and incomplete elements.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .contents import MAX_GROWTH, NO_GROUP, Block, Contents, Group, Integers, Reals, block
from .gmsh_sections import DAMAGED, Sections, Stream
from .gmsh_types import KINDS, NODE_COUNTS, node_count
from .node_order import from_gmsh

PART = re.compile(r"_part\{(?P<parts>[\d,]+)\}_physical\{(?P<group>-?\d+)\}_dim\{\d\}")
Nodes = tuple[Integers, Reals]
"""Their numbers, with axes (node, 1), and their coordinates."""


def read(path: Path) -> Contents:
    """The contents of a file."""
    file = Sections(path.read_bytes())
    major = file.version.split(".")[0]
    if major not in ("2", "4"):
        raise ValueError(f"it has Gmsh's format {file.version}. Save it with -format msh41.")
    if "Elements" not in file.bodies or not {"Nodes", "ParametricNodes"} & set(file.bodies):
        raise ValueError("it has no $Nodes or no $Elements. Mesh the model before you save it.")
    if major == "2":
        nodes = [_nodes_2(stream) for stream in file.streams("Nodes")]
        nodes += [_parametric_nodes_2(stream) for stream in file.streams("ParametricNodes")]
        blocks = [b for s in file.streams("Elements") for b in _elements_2(s, file.is_binary)]
        return _joined(file, nodes, blocks, [])
    if file.version != "4":
        return _Format4(file, is_40=file.version == "4.0").read()
    try:  # Gmsh calls its format 4.0 "4", and some other programs the format 4.1.
        return _Format4(file, is_40=True).read()
    except ValueError:
        return _Format4(file, is_40=False).read()


def _joined(
    file: Sections, nodes: list[Nodes], blocks: list[Block], warnings: list[str]
) -> Contents:
    """Replace the nodes' numbers, which may have gaps, by their positions."""
    numbers, points = (np.concatenate(part) for part in zip(*nodes, strict=True))
    numbers, first, repeats = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
    if not np.array_equal(points[first][repeats], points, equal_nan=True):
        raise ValueError("it gives one node two places. Save each mesh in a file of its own.")
    is_dense = len(numbers) > 0 and numbers[-1] - numbers[0] == len(numbers) - 1

    def positions(used: Integers) -> Integers:
        found = used - numbers[0] if is_dense else np.searchsorted(numbers, used)
        return found if is_dense else np.where(np.append(numbers, -1)[found] == used, found, -1)

    blocks = [part._replace(nodes=positions(part.nodes)) for part in blocks]
    blocks, names = _without_partitions(blocks, list(_names(file)))
    if names and all((part.groups == NO_GROUP).all() for part in blocks):
        warnings.append(
            "groups are named, but no element is in one. With Mesh.SaveAll, format 2 loses the "
            "groups: save it with -format msh41."
        )
    return Contents(points[first], blocks, names, warnings)


def _without_partitions(blocks: list[Block], names: list[Group]) -> tuple[list[Block], list[Group]]:
    """Gmsh may split each group by partition, and add groups for the faces between partitions."""
    parts = {g: match for g in names if (match := PART.fullmatch(g.name))}
    named, merged = {(g.dim, g.number) for g in names if g not in parts}, []
    new = {}
    for (_, dim, number), match in parts.items():
        group = abs(int(match["group"]))
        is_own = "," not in match["parts"] or (dim, group) in named
        new[dim, number] = group if group and is_own else NO_GROUP
    for whole in blocks if parts else ():
        numbers, places = np.unique(whole.groups, return_inverse=True)
        groups = np.array([new.get((whole.kind.dim, n), n) for n in numbers.tolist()], np.int64)
        merged.append(block(whole.kind, whole.nodes, groups[places]))
    return merged or blocks, [group for group in names if group not in parts]


def _names(file: Sections) -> Iterator[Group]:
    for body in file.bodies.get("PhysicalNames", []):
        try:
            text = body.decode()
        except UnicodeDecodeError:
            text = body.decode("cp1252", "replace")
        found = re.findall(r'(\d)[ \t]+(-?\d+)[ \t]+"([^\r\n]*)"', text)
        if len(found) < int(text.split(maxsplit=1)[0]):
            raise ValueError(f"$PhysicalNames holds less than it says, {DAMAGED}")
        for dim, number, name in found:
            yield Group(name, int(dim), abs(int(number)))


def _block(number: int, nodes: Integers, groups: Integers | int) -> Block:
    """A group's sign is an orientation, and 0 stands for none."""
    kind, groups = KINDS[number], np.where(groups, np.abs(groups), NO_GROUP)
    return block(kind, nodes if kind.shape == "quad" else from_gmsh(kind, nodes), groups)


def _nodes_2(stream: Stream) -> Nodes:
    numbers, points = stream.columns(stream.count_line(), ("int", 1), ("real", 3))
    stream.finish()
    return numbers, points


def _parametric_nodes_2(stream: Stream) -> Nodes:
    """Each node ends with its entity, and on a curve or a surface with as many parameters."""
    fields = ("int", 1), ("real", 3), ("int", 2)
    parts = [stream.columns(0, *fields)[:2]]
    left = stream.count_line()
    size = 1
    while left > 0:
        dim = int(stream.peek(1, *fields)[2][0, 0])
        record = (*fields, ("real", dim)) if dim in (1, 2) else fields
        # Gmsh sorts the nodes by entity, so look ahead for the end of this dimension.
        with np.errstate(invalid="ignore"):
            is_same = stream.peek(min(2 * size, left), *record)[2][:, 0] == dim
        size = max(int(np.append(is_same, False).argmin()), 1)
        parts.append(stream.columns(size, *record)[:2])
        left -= size
    stream.finish()
    numbers, points = map(np.concatenate, zip(*parts, strict=True))
    return numbers, points


def _elements_2(stream: Stream, is_binary: bool) -> Iterator[Block]:
    """An element has a type, some labels of which the first is its group, and its nodes."""
    count, data = stream.count_line(), stream.rest()
    values = memoryview(data)
    headers = []
    position = 0
    end = len(data)
    try:
        while position < end:
            headers.append(position)
            if values[position + 2] < 0 or (is_binary and values[position + 1] < 0):
                break
            if is_binary:  # type, count, number of labels; then for each its number, labels, nodes
                size = 1 + values[position + 2] + NODE_COUNTS[values[position]]
                step = 3 + values[position + 1] * size
            else:  # number, type, number of labels, labels, nodes
                step = 3 + values[position + 2] + NODE_COUNTS[values[position + 1]]
            position += step
    except KeyError as error:
        node_count(error.args[0])
    except IndexError:
        position = -1
    starts = np.array(headers, np.int64)
    if position != len(data) or count != (data[starts + 1].sum() if is_binary else len(starts)):
        raise ValueError(f"$Elements does not hold what it says, {DAMAGED}")
    types, label_counts = data[starts + (not is_binary)], data[starts + 2]
    for number in np.unique(types).tolist():
        first = starts[types == number] + 3
        labels = label_counts[types == number]
        if is_binary:
            repeats = data[first - 2]
            within = np.arange(repeats.sum()) - (np.cumsum(repeats) - repeats).repeat(repeats)
            labels = labels.repeat(repeats)
            first = first.repeat(repeats) + within * (1 + labels + NODE_COUNTS[number]) + 1
        nodes = data[(first + labels)[:, None] + np.arange(NODE_COUNTS[number])]
        yield _block(number, nodes, data[first] * (labels > 0))


class _Format4:
    """Nodes and elements come by geometric entity, and groups are sets of entities."""

    def __init__(self, file: Sections, is_40: bool) -> None:
        self._file, self._is_40 = file, is_40
        self._tag = "int" if is_40 else "size"
        self._groups: dict[tuple[int, int], list[int]] = {}
        self._partitions: dict[tuple[int, int], list[int]] = {}
        self._partition_count, self._used = 0, set[tuple[int, int]]()
        self._room = MAX_GROWTH * sum(len(body) for part in file.bodies.values() for body in part)

    def read(self) -> Contents:
        file = self._file
        for stream in file.streams("Entities"):
            self._entities(stream, is_partitioned=False)
        for stream in file.streams("PartitionedEntities"):
            self._partition_count, ghosts = stream.take(self._tag, 2)
            stream.take("int", 2 * ghosts)
            self._entities(stream, is_partitioned=True)
        nodes = [part for stream in file.streams("Nodes") for part in self._nodes(stream)]
        blocks = [part for stream in file.streams("Elements") for part in self._elements(stream)]
        if not nodes:
            raise ValueError("it has no cells. Mesh the model before you save it.")
        return _joined(file, nodes, blocks, list(self._warnings()))

    def _entities(self, stream: Stream, is_partitioned: bool) -> None:
        for dim, count in enumerate(stream.take("size", 4)):
            for _ in range(count):
                (number,), parent_dim = stream.take("int"), dim
                if is_partitioned:
                    parent_dim, _ = stream.take("int", 2)
                    self._partitions[dim, number] = stream.counted()
                stream.take("real", 6 if dim or self._is_40 else 3)
                groups = stream.counted()
                # The faces between partitions carry the groups of the volumes that they cut.
                self._groups[dim, number] = groups if parent_dim == dim else []
                if dim:
                    stream.counted()
        stream.finish()

    def _headers(self, stream: Stream) -> Iterator[tuple[tuple[int, int], int, int]]:
        """For each block its entity, a type or flag, and its size."""
        for _ in range(stream.take("size", 2 if self._is_40 else 4)[0]):
            first, second, detail = stream.take("int", 3)
            entity = (second, first) if self._is_40 else (first, second)
            yield entity, detail, stream.take("size")[0]
        stream.finish()

    def _nodes(self, stream: Stream) -> Iterator[Nodes]:
        for (dim, _), is_parametric, count in self._headers(stream):
            coordinates = "real", 3 + (dim if is_parametric and 0 < dim <= 3 else 0)
            if self._is_40:
                numbers, points = stream.columns(count, ("int", 1), coordinates)
            else:
                (numbers,) = stream.columns(count, ("size", 1))
                (points,) = stream.columns(count, coordinates)
            yield numbers, points[:, :3]

    def _elements(self, stream: Stream) -> Iterator[Block]:
        for entity, number, count in self._headers(stream):
            (rows,) = stream.columns(count, (self._tag, 1 + node_count(number)))
            self._used |= {entity} if count else set()
            groups = self._groups.get(entity) or [0]
            self._room -= len(groups) * (rows.size + 10)
            if self._room < 0:
                raise ValueError(f"its groups repeat elements to over {MAX_GROWTH} numbers a byte.")
            for group in groups:
                yield _block(number, rows[:, 1:], group)

    def _warnings(self) -> Iterator[str]:
        if any(self._groups.values()) and (unknown := self._used - set(self._groups)):
            yield f"the elements of {len(unknown)} entities that it does not list have no group."
        meshed = max((dim for dim, _ in self._used), default=0)
        modelled = max((dim for dim, _ in self._groups), default=0)
        if modelled > meshed and any(self._groups.values()):
            what = ("curve", "surface", "volume")[modelled - 1]
            if not any(groups for (dim, _), groups in self._groups.items() if dim == modelled):
                yield (
                    f"the model's {what} has no cells: Gmsh saves only physical groups, and the "
                    f"{what} has none. To get them, add a Physical {what.title()} or set "
                    "Mesh.SaveAll = 1."
                )
        cells = (key for key in self._used if key[0] == meshed)
        present = {p for key in cells for p in self._partitions.get(key, ())}
        if len(present) == 1 < self._partition_count:
            yield (
                f"it holds one of {self._partition_count} partitions. For the whole mesh, save it "
                "with Mesh.PartitionSplitMeshFiles = 0."
            )
