"""Cuts and mutations of the samples: the outcome is a mesh or a ValueError, and soon.

Set BERNSTEIN_FORMS_MUTATIONS to a larger count for a longer search.
"""

import os
import re
import warnings
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx.io import XDMFFile
from dolfinx.mesh import meshtags

import bernstein_forms as bf
from meshes import boundary, cube_arrays, curved

DATA = Path(__file__).parents[1] / "data"
COUNT = int(os.environ.get("BERNSTEIN_FORMS_MUTATIONS", "60"))
GMSH = [
    *sorted((DATA / "device").glob("*.msh")),
    DATA / "disc-incomplete.msh",
    DATA / "overlap-2.2.msh",
]
WORDS = [
    b"-1",
    b"0",
    b"1",
    b"3",
    b"11",
    b"2147483648",
    b"99999999999999999999",
    b"1e308",
    b"nan",
    b"0.5",
    b"",
]


def rectangle():
    """18 triangles, an edge and a point, all in groups."""
    cells, points = cube_arrays(2, 3)
    blocks = [("vertex", cells[:1, :1]), ("line", cells[:1, :2]), ("triangle", cells)]
    groups = [np.full(len(nodes), 3) for _, nodes in blocks]
    return meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), blocks, cell_data={"region": groups})


def mutated(content, rng):
    start = rng.integers(len(content))
    end = start + rng.integers(1, 40)
    match rng.integers(6):
        case 0:
            return content[:start]
        case 1:
            return content[:start] + content[end:]
        case 2:
            return content[:end] + content[start:]
        case 3:
            return content[:start] + rng.bytes(1) + content[start + 1 :]
        case 4:
            word = np.int32(rng.choice([-4, -1, 0, 2**31 - 1])).tobytes()
            return content[:start] + word + content[start + 4 :]
    # Counts and types stand first in their lines, or in quotes.
    numbers = list(
        re.finditer(
            rb'(?<=[\n" ])-?\d[\d.e-]*' if rng.random() < 0.5 else rb'(?<=[\n"])\d+', content
        )
    )
    start, end = numbers[rng.integers(len(numbers))].span() if numbers else (0, 0)
    return content[:start] + WORDS[rng.integers(len(WORDS))] + content[end:]


def outcome(path):
    """The number of cells and whether there was a warning, or None after a ValueError."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            mesh = bf.read_mesh_data(path, MPI.COMM_SELF).mesh
        except ValueError as error:
            assert str(error).startswith(f"Cannot read {path}")
            return None
    return mesh.topology.index_map(mesh.topology.dim).size_local, bool(said)


def fuzz(path, damaged, count):
    """Some mutations are refused, and none makes cells come or go without a word."""
    content, (cells, _), rng = damaged.read_bytes(), outcome(path), np.random.default_rng(0)
    outcomes = []
    for _ in range(count):
        damaged.write_bytes(mutated(content, rng))
        outcomes.append(found := outcome(path))
        assert found is None or found[0] >= cells or found[1]
    assert None in outcomes


@pytest.mark.parametrize("sample", GMSH, ids=lambda path: path.name)
def test_gmsh(sample, tmp_path):
    (path := tmp_path / "mesh.msh").write_bytes(sample.read_bytes())
    fuzz(path, path, COUNT)


@pytest.mark.parametrize("storage", ["XML", "Binary"])
def test_xdmf_with_mixed_cells(storage, tmp_path):
    rectangle().write(path := tmp_path / "mesh.xdmf", data_format=storage)
    fuzz(path, path, COUNT)


@pytest.mark.parametrize(("encoding", "suffix"), [("ASCII", ".xdmf"), ("HDF5", ".h5")])
def test_xdmf_from_dolfinx(encoding, suffix, tmp_path):
    mesh, path = curved(2, comm=MPI.COMM_SELF), tmp_path / "mesh.xdmf"
    with XDMFFile(MPI.COMM_SELF, path, "w", XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        file.write_meshtags(meshtags(mesh, 1, boundary(mesh), 7), mesh.geometry)
    fuzz(path, path.with_suffix(suffix), COUNT if encoding == "ASCII" else COUNT // 6)
