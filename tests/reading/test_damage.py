"""Cuts and mutations of the samples: the outcome is a mesh or a ValueError, and soon.

Set BERNSTEIN_FORMS_MUTATIONS to a larger count for a longer search.
"""

import os
import re
import warnings
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import ufl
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


@pytest.mark.parametrize(
    "sample", ["device/quadratic.inp", "device/long.bdf", "device/quadratic.med", "netgen/disc.vol"]
)
def test_other_formats_give_a_mesh_or_a_value_error(sample, tmp_path):
    """Not all of them have counts, so a lost line may go unseen."""
    content, path, rng = (
        (DATA / sample).read_bytes(),
        tmp_path / Path(sample).name,
        np.random.default_rng(0),
    )
    outcomes = []
    for cut in range(COUNT // 10 if path.suffix == ".med" else COUNT):
        path.write_bytes(mutated(content, rng) if cut else content[:200])
        outcomes.append(outcome(path))
    assert None in outcomes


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


SQUARE = "0 0 0 1 0 0 1 1 0 0 1 0"


def xdmf(path, cells, topology="", more=""):
    path.write_text(
        f"""<Xdmf><Domain><Grid><Topology TopologyType="Triangle" {topology}>{cells}</Topology>
        <Geometry><DataItem Dimensions="4 3">{SQUARE}</DataItem></Geometry>{more}
        </Grid></Domain></Xdmf>"""
    )
    return path


def integers(text, dimensions=None):
    shape = dimensions or len(text.split())
    return f'<DataItem NumberType="Int" Dimensions="{shape}">{text}</DataItem>'


def field(item):
    return f'<Attribute Name="region" Center="Cell">{item}</Attribute>'


def test_what_the_attributes_of_xdmf_mean(tmp_path):
    np.array([9, 1, 2, 3, 1, 3, 4, 2, 3, 4], ">i2").tofile(tmp_path / "cells")
    raw = 'NumberType="Short" Endian="Big" Format="Binary" Seek="2" Dimensions="2 3"'
    slab = f'<DataItem ItemType="HyperSlab">{integers("1 2 2")}{integers("0 5 0 6")}</DataItem>'
    path = xdmf(
        tmp_path / "a.xdmf", f"<DataItem {raw}>cells</DataItem>", 'BaseOffset="1"', field(slab)
    )
    data = bf.read_mesh_data(path, MPI.COMM_SELF)
    assert (bf.integrate(1 * ufl.dx(data.mesh)), *sorted(data.cell_tags.values)) == pytest.approx(
        [1, 5, 6]
    )


def test_points_in_a_mixed_topology_keep_all_tags(tmp_path):
    rectangle().write(tmp_path / "a.xdmf")
    data = bf.read_mesh_data(tmp_path / "a.xdmf", MPI.COMM_SELF)
    assert [len(t.values) for t in (data.cell_tags, data.facet_tags, data.ridge_tags)] == [18, 1, 1]


CELLS = integers("0 1 2 0 2 3")
ITSELF = '<DataItem Reference="XML">/Xdmf/Domain/Grid/Topology/DataItem</DataItem>'


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ((CELLS, 'NumberOfElements="3"'), "NumberOfElements"),
        ((integers("0 1 2", "2 3"),), "Dimensions"),
        ((integers("", "0"), f'NodesPerElement="{10**15}"'), "degree up to 10"),
        ((CELLS, 'Order="2 1 0"'), "Order"),
        ((ITSELF,), "references go round"),
        ((CELLS, "", field(integers("1 2 3"))), "3 values for 2"),
        ((CELLS, "", field(integers(f"1 {2**31}"))), "32 bits"),
        ((CELLS.replace("0 2 3", "0 2 7"),), "not in the file"),
    ],
)
def test_xdmf_that_is_refused(parts, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        bf.read_mesh(xdmf(tmp_path / "a.xdmf", *parts), MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (field('<DataItem Dimensions="2">1 2</DataItem>'), "stored as floats"),
        (field('<DataItem ItemType="Function" Function="1"/>'), "formula"),
        (f'<Set Name="iron">{integers("0")}</Set>', "not read"),
    ],
)
def test_groups_that_are_passed_over_get_a_word(more, words, tmp_path):
    with pytest.warns(RuntimeWarning, match=words):
        bf.read_mesh_data(xdmf(tmp_path / "a.xdmf", CELLS, "", more), MPI.COMM_SELF)


def test_a_small_hdf5_file_may_not_stand_for_a_huge_array(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cells", (10**9, 3), np.int64, chunks=True)
    with pytest.raises(ValueError, match="MemoryError"):
        bf.read_mesh(xdmf(tmp_path / "a.xdmf", '<DataItem Format="HDF">a.h5:/cells</DataItem>'))


@pytest.mark.parametrize(
    ("elements", "words"),
    [
        ("1\n1 2 2 3000000000 1 1 2 3", "32 bits"),
        ("1\n1 2 -4 1 2 3", "Elements"),
        ("1\n1 2 0 1 2.5 3", "fraction"),
        ("3\n1 2 0 1 2 3\n2 2 0 1 2 4\n3 2 0 1 2 5", "overlap"),
    ],
)
def test_gmsh_that_is_refused(elements, words, tmp_path):
    nodes = "5\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 -1 0\n5 1 1 0"
    sections = {"MeshFormat": "2.2 0 8", "Nodes": nodes, "Elements": elements}
    (path := tmp_path / "a.msh").write_text(
        "".join(f"${k}\n{v}\n$End{k}\n" for k, v in sections.items())
    )
    with pytest.raises(ValueError, match=words):
        bf.read_mesh_data(path, MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("name", "options", "end"),
    [
        ("a.ply", {"binary": False}, b"ascii 1.0\n"),
        ("a.vtk", {"file_format": "vtk42", "binary": False}, b"CELL_TYPES 18\n5\n"),
    ],
)
def test_cut_files_on_which_meshio_hangs_or_drops_cells(name, options, end, tmp_path):
    whole, path = rectangle(), tmp_path / name
    meshio.Mesh(whole.points, whole.cells[2:]).write(path, **options)
    assert outcome(path) == (18, False)
    path.write_bytes(path.read_bytes()[: path.read_bytes().index(end) + len(end)])
    with pytest.raises(ValueError, match="EOFError"):
        bf.read_mesh(path, MPI.COMM_SELF)
