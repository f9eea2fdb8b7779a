"""MED, Netgen, Nastran, and what meshio would misread."""

import shutil
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
import ufl

import bernstein_forms as bf

pytestmark = pytest.mark.filterwarnings("error")

DATA = Path(__file__).parents[1] / "data"


def read(path, text=None):
    if text is not None:
        path.write_text(text, encoding="utf-8")
    return bf.read_mesh_data(path, MPI.COMM_SELF)


def size(data, tag="everywhere", kind="dx"):
    tags = data.cell_tags if kind == "dx" else data.facet_tags
    tag = data.physical_groups[tag].tag if tag in data.physical_groups else tag
    return bf.integrate(1 * ufl.Measure(kind, data.mesh, tag, subdomain_data=tags)).real


def test_med_without_groups():
    data = read(DATA / "disc-without-groups.med")
    assert size(data, int(data.cell_tags.values[0])) == pytest.approx(np.pi, rel=1e-2)


def test_a_med_family_in_two_groups_and_a_group_of_two_families(tmp_path):
    points = np.array([[0.0, 0], [1, 0], [0, 2], [3, 2], [3, 9]])
    cells, families = [[0, 1, 2], [1, 3, 2], [2, 3, 4]], {"cell_tags": [np.array([-6, -7, -8])]}
    mesh = meshio.Mesh(points, [("triangle", cells)], cell_data=families)
    mesh.cell_tags = {-6: ["metal"], -7: ["metal"], -8: ["metal", "Gold 24k"]}
    mesh.write(tmp_path / "a.med")
    with pytest.warns(RuntimeWarning, match="more than one group"):
        data = read(tmp_path / "a.med")
    assert [size(data, "metal"), size(data, "Gold 24k")] == pytest.approx([4, 10.5])


def test_several_med_meshes_are_listed(tmp_path):
    shutil.copy(DATA / "disc-without-groups.med", path := tmp_path / "a.med")
    with h5py.File(path, "a") as file:
        (first,) = file["ENS_MAA"]
        file.copy(f"ENS_MAA/{first}", "ENS_MAA/Rotor")
    with pytest.raises(ValueError, match=f"Rotor.*{first}|{first}.*Rotor"):
        read(path)


@pytest.mark.parametrize(
    ("name", "inside", "rim"),
    [("disc.vol", np.pi, 2 * np.pi), ("ball.vol.gz", 4 / 3 * np.pi, 4 * np.pi)],
)
def test_netgen_of_degree_2(name, inside, rim):
    """The disc's rim is four regions of one name."""
    data = read(DATA / "netgen" / name)
    assert [size(data, "inside"), size(data, "rim", "ds")] == pytest.approx([inside, rim], rel=3e-3)


OLDER_NETGEN = """mesh3d
dimension
2
surfaceelements
2
 2 1 0 0 3 1 2 3
 3 2 0 0 3 1 3 4
# surfid 0 p1 p2 trignum1 trignum2 domin/surfnr1 domout/surfnr2 ednr1 dist1 ednr2 dist2
edgesegmentsgi2
2
 2 0 1 2 -1 -1 1 0 1 0 1 1
 1 0 4 1 -1 -1 2 0 4 0 4 1
points
4
0 0 0
2 0 0
2 3 0
0 1 0
materials
2
1 soft iron
2 default
bcnames
2
1\tinlet
2\twall
endmesh
"""


def test_netgen_before_edge_descriptors(tmp_path):
    data = read(tmp_path / "a.vol", OLDER_NETGEN)
    assert data.physical_groups == {"soft iron": (2, 1), "inlet": (1, 1), "wall": (1, 2)}
    found = [size(data, 1), size(data, 2), size(data, 1, "ds"), size(data, 2, "ds")]
    assert found == pytest.approx([3, 1, 1, 2])


GRIDS = (
    "GRID,1,,0.,0.,0.\nGRID,2,0,1.,0.,0.\nGRID,3,,0.,1.,0.\nGRID,4,,0.,0.,6.\nCTETRA,1,7,1,2,3,4\n"
)


def test_nastran_in_all_its_spellings(tmp_path):
    text = f"SOL 101\nCEND\nBEGIN BULK\n$ in µm\n{GRIDS.lower()}"
    text += f"{'GRID*':8}{5:16}{'':16}{'0.':16}{'':16}*A\n{'*A':8}{'-.12+2':>16}\n"
    text += "CTETRA\t2\t8\t1\t3\t2\t5 $ the lower one\nPSOLID,7,1\nENDDATA\nanything"
    data = read(tmp_path / "a.bdf", text)
    assert [size(data, 7), size(data, 8)] == pytest.approx([1, 2])


def test_medit_keeps_its_digits_whatever_its_version(tmp_path):
    text = "MeshVersionFormatted 1\nDimension 2\nVertices\n3\n0 0 0\n2.000000001 0 0\n0 1 0\n"
    data = read(tmp_path / "a.mesh", f"# in µm\n{text}Triangles\n1\n1 2 3 5\nEnd\n")
    assert size(data, 5) == pytest.approx(1.0000000005, abs=1e-14)


def vtu(*types):
    """A piece with a triangle's points for each list of types."""

    def array(name, kind, numbers, more=""):
        numbers = " ".join(map(str, numbers))
        return f'<DataArray type="{kind}" Name="{name}" {more} format="ascii">{numbers}</DataArray>'

    points = array("x", "Float64", [0, 0, 0, 1, 0, 0, 0, 1, 0], 'NumberOfComponents="3"')
    pieces = (
        f'<Piece NumberOfPoints="3" NumberOfCells="{len(own)}"><Points>{points}</Points><Cells>'
        + array("connectivity", "Int32", [0, 1, 2] * len(own))
        + array("offsets", "Int32", range(3, 3 * len(own) + 1, 3))
        + array("types", "UInt8", own)
        + "</Cells></Piece>"
        for own in types
    )
    grid = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" version="0.1">{grid}</VTKFile>'


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.bdf", GRIDS + "GRID,5,1,1.,90.,0.\nENDDATA", "coordinate system 1"),
        ("a.bdf", GRIDS + "GRDSET,,2\nENDDATA", "GRDSET"),
        ("a.bdf", GRIDS + "INCLUDE 'more.bdf'\nENDDATA", "INCLUDE"),
        ("a.bdf", GRIDS + "CPENTA,2,1,1,2,3,4,1,2\nENDDATA", "CPENTA cells"),
        ("a.vol", OLDER_NETGEN.replace("endmesh", "curvedelements\n1\nendmesh"), "curvedelements"),
        ("a.vol", OLDER_NETGEN.replace("0 1 0\nmat", "mat"), "points are not as many"),
        ("a.vtu", vtu([5], [5]), "several pieces"),
        ("a.vtu", vtu([5, 6]), "type 6"),
        ("a.vtk", "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\n", "POLYDATA"),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 3\nTetrahedraP2\n", "TetrahedraP2"),
        ("a.mesh", "MeshVersionFormatted 2\nDimension 2\nVertices 1\n0 0 0\n", "line below"),
        ("a.dat", 'VARIABLES = "X", "Y"\nZONE N=3\nZONE N=3\n', "several zones"),
        ("a.msh", "(2 3)\n(13 (3 1 4 3 3)(\n))", "given by their faces"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_refused_by_name(name, text, words, tmp_path):
    with pytest.raises(ValueError, match=words) as refusal:
        read(tmp_path / name, text)
    assert "damaged" not in str(refusal.value)
