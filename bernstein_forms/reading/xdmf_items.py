"""The numbers of an XDMF file, which are in its XML, in HDF5 files or in raw ones."""

import re
from collections.abc import Iterable
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import numpy.typing as npt

from . import isolated
from .contents import MAX_GROWTH, whole_numbers

MAX_NESTING = 16
MAX_REFERENCES = 1000
KINDS = {"Float": "f4", "Int": "i4", "Short": "i2", "Char": "i1"}
KINDS |= {"UInt": "u4", "UShort": "u2", "UChar": "u1"}
STEP = r"/[\w:]+(?:\[[^\]]*\])?"


class Items:
    """The arrays of the DataItems under a root."""

    def __init__(self, root: Element, path: Path) -> None:
        self._root = root
        self._folder = path.parent
        self._sizes = {path: path.stat().st_size}
        self._targets: dict[str, Element] = {}
        self._values: dict[Element, npt.NDArray[Any]] = {}
        self._datasets: dict[tuple[str, str], npt.NDArray[Any]] = {}
        self._used = 0

    def fetch(self, items: Iterable[Element]) -> None:
        """Read all the HDF5 datasets of some items, which is quicker than one by one."""
        targets = map(self._target, items)
        sources = [part for item in targets for part in (item, *map(self._target, item[:2]))]
        wanted = {self._dataset(item) for item in sources if item.get("Format") == "HDF"}
        if missing := sorted(wanted - set(self._datasets)):
            self._datasets.update(zip(missing, isolated.run("h5py", *missing), strict=True))

    def array(self, item: Element, depth: int = 0) -> npt.NDArray[Any]:
        """The numbers of an item, in the shape of its Dimensions."""
        if (item := self._target(item, depth)) not in self._values:
            self._values[item] = self._shaped(item, self._load(item, depth))
        self._used += self._values[item].size
        if self._used > MAX_GROWTH * sum(self._sizes.values()):
            raise ValueError(f"it uses over {MAX_GROWTH} numbers for each byte of its files.")
        return self._values[item]

    def is_readable(self, item: Element) -> bool:
        """Whether an item is stored, and not a formula."""
        return _item_type(self._target(item)) in ("uniform", "hyperslab")

    def _target(self, item: Element, depth: int = 0) -> Element:
        """The item, or the one that it refers to."""
        for _ in range(depth, MAX_NESTING + 1):
            if not (reference := item.get("Reference")):
                return item
            path = (item.text or "").strip() if reference == "XML" else reference
            if path not in self._targets:
                if len(self._targets) == MAX_REFERENCES:
                    raise ValueError(f"it has references to over {MAX_REFERENCES} places.")
                steps = re.fullmatch(f"{STEP}((?:{STEP})+)", path)
                if (found := self._root.find("." + steps[1]) if steps else None) is None:
                    raise ValueError(f"it refers to {path[:100]}, which is not in it.")
                self._targets[path] = found
            item = self._targets[path]
        raise ValueError(f"its references go round in a circle, or over {MAX_NESTING} deep.")

    def _load(self, item: Element, depth: int) -> npt.NDArray[Any]:
        if _item_type(item) == "hyperslab":
            ranges, source = (self.array(part, depth + 1) for part in item.findall("DataItem"))
            starts, strides, counts = whole_numbers(ranges, "a HyperSlab").reshape(3, -1).tolist()
            axes = zip(starts, strides, counts, strict=True)
            slices = (slice(i, i + n * step, step) for i, step, n in axes)
            if min(starts + strides) < 0 or (found := source[*slices]).shape != tuple(counts):
                raise ValueError("a HyperSlab reaches outside its data.")
            return found
        if not self.is_readable(item):
            raise ValueError(f"it has a DataItem of the type {_item_type(item)}. Store numbers.")
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        kind = KINDS[item.get("NumberType") or item.get("DataType") or "Float"]
        if storage == "XML":
            return np.fromstring(text, np.float64 if kind[0] == "f" else np.int64, sep=" ")
        if storage == "HDF":
            self.fetch([item])
            return self._datasets[self._dataset(item)]
        if storage != "Binary" or item.get("Compression", "Raw") != "Raw":
            raise ValueError(f"it has data in the format {storage}, or compressed. Use HDF5.")
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = np.dtype(order + kind[0] + item.get("Precision", kind[1]))
        path = self._file(text)
        shape = _dimensions(item)
        start = int(item.get("Seek", 0))
        room = (self._sizes[path] - start) // dtype.itemsize
        count = min(prod(shape), room) if shape else room
        return np.fromfile(path, dtype, max(count, 0), offset=start)

    def _shaped(self, item: Element, values: npt.NDArray[Any]) -> npt.NDArray[Any]:
        if values.dtype.kind not in "iufb":
            raise ValueError(f"it has data of the type {values.dtype} in place of numbers.")
        if (shape := _dimensions(item)) and (min(shape) < 0 or prod(shape) != values.size):
            raise ValueError(f"a DataItem has {values.size} numbers, and the Dimensions {shape}.")
        return values.reshape(shape or -1)

    def _dataset(self, item: Element) -> tuple[str, str]:
        name, _, inside = (item.text or "").strip().rpartition(":")
        return str(self._file(name)), inside

    def _file(self, name: str) -> Path:
        if not (path := (self._folder / name).resolve()).is_file():
            raise ValueError(f"its data is in {name}, which must be beside it.")
        self._sizes[path] = path.stat().st_size
        return path


def _item_type(item: Element) -> str:
    return (item.get("ItemType") or item.get("Type") or "Uniform").lower()


def _dimensions(item: Element) -> list[int]:
    return list(map(int, item.get("Dimensions", "").split()))
