"""The command line, and the tables and pictures behind it."""

import json
import os
import subprocess
import sys
from fractions import Fraction

import matplotlib.image
import pytest

import bernstein_forms as bf
from bernstein_forms.cli import main


def test_text(capsys):
    main(["basis", "N1curl", "tetrahedron", "3"])
    text = capsys.readouterr().out
    assert "dimension 45" in text
    assert "face [0, 1]\n  λ0^2 φ01\n  2 λ0 λ1 φ01\n  λ1^2 φ01\n" in text


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_output_whose_encoding_has_no_greek(encoding):
    program = "from bernstein_forms.cli import main; main(['basis', 'P', '2', '1'])"
    environment = os.environ | {
        "PYTHONIOENCODING": encoding,
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    output = subprocess.check_output([sys.executable, "-c", program], env=environment)
    assert "λ0" in output.decode("utf-8")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("n1curl tet", "N1curl 3"),
        ("rt Triangle", "RT 2"),
        ("lagrange TRI", "P 2"),
        ("dg int", "DG 1"),
    ],
)
def test_names_as_people_type_them(typed, meant, capsys):
    outputs = [
        main(f"basis {names} 2".split()) or capsys.readouterr().out for names in (typed, meant)
    ]
    assert outputs[0] == outputs[1]


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"bernstein-forms {bf.__version__}\n"


def test_json_rebuilds_the_basis_in_four_dimensions(capsys):
    main(["basis", "P", "4", "2", "-k", "2", "--format", "json"])
    rebuilt = {}
    for face in json.loads(capsys.readouterr().out)["faces"]:
        terms = [
            {(tuple(t["alpha"]), tuple(t["sigma"])): Fraction(t["coefficient"]) for t in f["terms"]}
            for f in face["forms"]
        ]
        rebuilt[tuple(face["face"])] = tuple(bf.exterior.Form(4, 2, t) for t in terms)
    assert rebuilt == bf.basis("P", 4, 2, 2)


def test_latex():
    table = bf.basis_table("RT", "tetrahedron", 1, format="latex")
    assert r"$[x_{0}, x_{1}, x_{2}]$ & $\phi_{012}$ \\" in table


@pytest.mark.parametrize(
    ("family", "cell", "panels"),
    [
        ("P", "interval", 3),
        ("P", "triangle", 6),
        ("DG", "tetrahedron", 10),
        ("RT", "tetrahedron", 15),
    ],
)
def test_one_panel_a_function(family, cell, panels):
    assert len(bf.plot_basis(family, cell, 2).axes) == panels


def test_arrows_follow_the_proxy():
    """On the edge [0, 1], along x, the Whitney form is tangential or normal."""
    for family, tangential in [("N1curl", True), ("RT", False)]:
        arrows = bf.plot_basis(family, "triangle", 1).axes[0].collections[0]
        origin = (arrows.X == 0) & (arrows.Y == 0)
        assert (arrows.U[origin] != 0, arrows.V[origin] == 0) == (tangential, tangential)


def test_plot_writes_a_picture(tmp_path):
    main(["plot", "RT", "triangle", "2", "-o", str(tmp_path / "basis.png")])
    assert matplotlib.image.imread(tmp_path / "basis.png").std() > 0.02


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("basis P 30 3 -k 15", "too large"),
        ("basis N1crul triangle 1", "N1curl"),
        ("basis P hexahedron 1", "simplices"),
        ("basis P t 1", "simplices"),
        ("basis P- 3 1", "form degree"),
        ("plot P 4 1", "n = 4"),
        ("plot BDM tetrahedron 9", "too many"),
        ("plot RT triangle 1 --proxy curl", "div"),
        ("plot P triangle 1 -o no/such/folder.png", "No such file"),
    ],
)
def test_errors(line, words, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert words in capsys.readouterr().err
