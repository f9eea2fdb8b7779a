"""Abaqus's files, laid out as Abaqus/CAE and other programs write them."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import bernstein_forms as bf

pytestmark = pytest.mark.filterwarnings("error")

STRIP = """*Node
1, 0., 0.
2, 2.D0, 0.
3, 2., 1.
4, , 1.
*Element, type=CPS3
1, 1, 2, 3
** A comment does not end the list.
2, 1, 3, 4
"""
CORNER = "*Node\n1,0,0,0\n2,1,0,0\n3,0,2,0\n4,0,0,3\n*Element, type=C3D4, elset=all\n1,1,2,3,4\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "model.inp").write_text(text, encoding="cp1252")
        return bf.read_mesh_data(tmp_path / "model.inp", MPI.COMM_SELF)

    return read


def sizes(data):
    """The measure of each group of cells or of facets on the boundary."""
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    measures = {data.mesh.topology.dim: dx, data.mesh.topology.dim - 1: ds}
    groups = data.physical_groups.items()
    return {name: bf.integrate(1 * measures[dim](tag)).real for name, (dim, tag) in groups}


def part(name, body):
    return f"*Part, name={name}\n{body}*End Part\n"


def instance(name, of, more=""):
    return f"*Instance, name={name},\n  part={of}\n{more}*End Instance\n"


def test_an_assembly(read):
    rod = (
        STRIP + "*Elset, elset=_Picked, internal\n1,\n*Solid Section, elset=_Picked, material=Fe\n"
    )
    data = read(
        "*Heading\nin µm\n"
        + part("Rod", rod)
        + part("Plate", STRIP + '*Elset, elset="Top half"\n2\n*Nset, nset=_corner\n1\n')
        + part("Bare", STRIP)
        + part("Unused", STRIP)
        + part("Empty", "")
        + "*Assembly, name=All\n"
        + instance("Rod-1", "Rod")
        + instance("Rod-2", "ROD", "5., 0., 0.\n")
        + instance("Plate-1", "Plate", "0., 5., 0.\n")
        + instance("Air", "Bare", "5., 5., 0.\n")
        + instance("Own", "Empty", "9., 9., 0.\n" + STRIP)
        + "*Elset, elset=_inlet_S3, internal, instance=Rod-2\n2,\n"
        + "*Surface, type=ELEMENT, name=inlet\n_inlet_S3, S3\nPlate-1.1, S1\n"
        + '*Surface, name=rim\n"plate-1.top half",\n'
        + "*End Assembly\n*Step\n*Node Output\nU\n*End Step\n"
    )
    assert bf.integrate(1 * ufl.dx(data.mesh)) == pytest.approx(10)
    cells = {"Rod-1._Picked": 1, "Rod-2._Picked": 1, "Top half": 1, "Air": 2, "Own": 2}
    assert sizes(data) == pytest.approx(cells | {"inlet": 3, "rim": 3})


def test_an_instance_is_moved_and_then_turned(read):
    """By a quarter turn about the vertical through (1, 1)."""
    placed = instance("A", "P", "10., 0., 0.\n1., 1., 0., 1., 1., 7., 90.\n")
    x = read(part("P", CORNER) + placed).mesh.geometry.x
    expected = [[0, 10, 0], [2, 10, 0], [2, 10, 3], [2, 11, 0]]
    assert np.array(sorted(x.round(12).tolist())) == pytest.approx(np.array(expected))


def test_parts_without_an_assembly(read):
    assert sizes(
        read(
            part("A", STRIP)
            + part("B", STRIP.replace(", 0.\n", ", -4.\n").replace(", 1.\n", ", -1.\n"))
        )
    ) == pytest.approx({"A": 2, "B": 6})


def test_the_sides_of_a_tetrahedron(read):
    sides = "".join(f"*Surface, name=side{i}\nall, S{i}\n" for i in range(1, 5))
    expected = {"all": 1, "side1": 1, "side2": 1.5, "side3": 3.5, "side4": 3}
    assert sizes(read(CORNER + sides)) == pytest.approx(expected)


def test_sets_that_are_continued_generated_nested_and_included(read, tmp_path):
    nodes = "".join(f"{10 * i + j + 1}, {2**i}, {j}\n" for i in range(5) for j in range(2))
    (tmp_path / "nodes.txt").write_text(nodes)
    cells = [(10 * i + 1, 10 * i + 11, 10 * i + 12, 10 * i + 2) for i in range(4)]
    lines = [
        f"{i + 1}, {a}, {b}, {c},\n{i + 11}, {a}, {c},\n{d}\n"
        for i, (a, b, c, d) in enumerate(cells)
    ]
    (tmp_path / "more.inp").write_text("*ELEMENT, TYPE=DC2D3, ELSET=Wide\n" + lines[3])
    text = "*Node, input=nodes.txt\n*Element, type=cpe3h\n" + "".join(lines[:3])
    text += "*Include, input=more.inp\n*Elset, elset=ends, generate\n1, 11, 10\n"
    text += "*Elset, elset=_a\n2, 12\n"
    text += "*Elset, elset=middle\n_A\n*Elset, elset=ENDS, generate\n3, 3\n13, 13, 1\n"
    assert sizes(read(text)) == pytest.approx({"Wide": 8, "ends": 5, "middle": 2})


def test_the_two_sets_of_a_face_and_a_set_of_nodes(read):
    """The cell that touches the face must keep its material."""
    sets = "*Elset, elset=steel\n1, 2\n*Nset, nset=fixed\n1, 4\n*Elset, elset=fixed\n2\n"
    data = read(sets + STRIP + "*Nset, nset=tip\n3\n")
    assert data.physical_groups.pop("tip") == (0, *data.ridge_tags.values)
    assert sizes(data) == pytest.approx({"steel": 2, "fixed": 1})


SHAPES = {
    (1, 2): "T2D2 T3D2H DC1D2 B21 B31H B33 PIPE31 R2D2 RAX2 SAX1",
    (1, 3): "T3D3 AC1D3 B22 B32 SAX2",
    (
        2,
        3,
    ): "CPS3T CPE3H CPEG3 CAX3 CGAX3H DCAX3 ACAX3 DC2D3E AC2D3 EMC2D3 S3 S3R STRI3 DS3 M3D3 R3D3",
    (2, 6): "CPS6M CPE6MH CAX6 DC2D6 STRI65 DS6 M3D6 SFM3D6",
    (3, 4): "C3D4H C3D4T DC3D4 AC3D4 EMC3D4 Q3D4",
    (3, 10): "C3D10 C3D10MH C3D10HS DC3D10E AC3D10",
}


@pytest.mark.parametrize(("dim", "count"), SHAPES)
def test_all_simplex_types(dim, count, read):
    vertices = np.vstack([np.zeros(3), np.eye(3)[:dim]])
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: count - dim - 1]
    points = [*vertices, *(vertices[list(edge)].mean(axis=0) for edge in edges)]
    nodes = "".join(f"{i}, {x}, {y}, {z}\n" for i, (x, y, z) in enumerate(points, start=1))
    row = "1,3,2" if (dim, count) == (1, 3) else ",".join(map(str, range(1, count + 1)))
    for name in SHAPES[dim, count].split():
        data = read(
            f"*Node\n{nodes}*Element, type={name}, elset=a\n1,{row}\n*Element, type=MASS\n2,1\n"
        )
        assert sizes(data) == pytest.approx({"a": [1, 1 / 2, 1 / 6][dim - 1]})


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("*Element, type=CPS4R\n3, 1, 2, 3, 4\n", "CPS4R cells"),
        ("*Element, type=M3D4\n3, 1, 2, 3, 4\n", "M3D4 cells"),
        ("*Element, type=C3D6\n3, 1, 2, 3,\n4, 1, 2\n", "C3D6 cells"),
        ("*Element, type=CPS3\n3, 1, 2\n", "too few nodes"),
        ("*Element, type=CPS3\n3, 1, 2, 9\n", "not in the file"),
        ("*Ngen\n1, 4, 1\n", "Ngen is not read"),
        ("*System\n1., 0., 0.\n", "System is not read"),
        ("*Node, system=C\n5, 1., 90.\n", "system=C is not read"),
        ("*Surface, type=SEGMENTS, name=die\nSTART, 0., 0.\n", "SEGMENTS.* is not read"),
        ("*Elset, elset=a\nb\n", "the set B"),
        ("*Elset, elset=a, generate\n1, 999999999999\n", "GENERATE"),
    ],
)
def test_what_is_refused_by_name(more, words, read):
    with pytest.raises(ValueError, match=words):
        read(STRIP + more)
