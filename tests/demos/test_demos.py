"""The demos, run as a user runs them."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from petsc4py import PETSc

import meshio
import numpy as np
import pytest

from meshes import cube_arrays

ROOT = Path(__file__).parents[2]
IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def run(demo, arguments, out, ranks=1, succeeds=True, **variables):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, ROOT / "demos" / demo, *arguments.split(), "--out", out]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "BERNSTEIN_FORMS_CFLAGS": ""} | variables
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=600)
    assert (result.returncode == 0) == succeeds, result.stderr
    return result.stdout if succeeds else result.stderr


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def assert_rates(out, family, degrees, norms):
    rows = table(out / "convergence.csv")
    assert list(rows[0]) == ["family", "degree", "h", "dofs", "norm", "error", "rate"]
    finest = {(int(row["degree"]), row["norm"]): row for row in rows}
    assert set(finest) == {(degree, norm) for degree in degrees for norm in norms}
    for (degree, norm), row in finest.items():
        expected = degree + (norm == "L2" and family in ("BDM", "N2curl"))
        assert float(row["rate"]) == pytest.approx(expected, abs=0.2)
        assert float(row["error"]) < 60 * float(row["h"]) ** expected / 1.5**degree
    assert (out / "convergence.png").read_bytes().startswith(b"\x89PNG")
    assert list(out.glob("*.pvd"))


@pytest.mark.parametrize(
    ("family", "dim"),
    [
        ("N1curl", 2),
        slow("RT", 2),
        *(slow(family, 2) for family in ("N2curl", "BDM")),
        *(slow(family, 3) for family in ("N1curl", "N2curl", "RT", "BDM")),
    ],
)
def test_rates(family, dim, tmp_path):
    degrees, levels = ([1, 2, 3, 4], 2) if dim == 2 else ([1, 2, 3], 3)
    demo, norms = ("maxwell.py", ["L2", "Hcurl"])
    if family in ("RT", "BDM"):
        demo, norms = ("mixed_poisson.py", ["L2", "Hdiv", "scalar"])
    arguments = (
        f"--family {family} --dim {dim} --levels {levels} --degree {' '.join(map(str, degrees))}"
    )
    run(demo, arguments + " --solver iterative" * (dim == 3), tmp_path)
    assert_rates(tmp_path, family, degrees, norms)


@pytest.mark.parametrize("demo", [slow("mixed_poisson.py"), slow("maxwell.py")])
def test_errors_depend_on_neither_ranks_nor_solver(demo, tmp_path):
    errors = []
    for ranks, solver in [(1, "direct"), (1, "iterative"), (2, "iterative"), (3, "direct")]:
        run(demo, f"--dim 3 --degree 3 --levels 1 --solver {solver}", tmp_path, ranks)
        errors.append([float(row["error"]) for row in table(tmp_path / "convergence.csv")])
    np.testing.assert_allclose(errors[1:], [errors[0]] * 3, rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "ranks", "expected", "tolerance"),
    [
        slow("--domain square --solver iterative", 1, [1, 1, 2, 4, 4, 5, 5, 8, 9, 9], 1e-7),
        slow(
            "--domain L-shape",
            2,
            [1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979],
            1e-6,
        ),
        slow(
            "--domain thick-L", 1, [9.6397238, 11.3452262, 13.4036358, 15.1972519, 19.5093282], 1e-5
        ),
        slow("--domain fichera", 1, [3.220, 5.880, 5.880], 1e-3),
        slow(f"--mesh {ROOT}/tests/data/ball.msh --modes 3 --degree 5", 1, [7.52793] * 3, 5e-6),
    ],
)
def test_cavity_modes(arguments, ranks, expected, tolerance, tmp_path):
    run("maxwell_eigenvalues.py", arguments, tmp_path, ranks)
    found = [float(row["eigenvalue"]) for row in table(tmp_path / "eigenvalues.csv")]
    assert found == pytest.approx(expected, abs=tolerance)


def test_a_cavity_with_a_dielectric_and_a_wall_in_hertz(tmp_path):
    run("maxwell_eigenvalues.py", "--domain slab --degree 3", tmp_path)
    for row in table(tmp_path / "eigenvalues.csv"):
        assert list(row) == ["domain", "mode", "eigenvalue", "published"]
        assert float(row["eigenvalue"]) == pytest.approx(float(row["published"]), rel=2e-4)
    # The wall leaves a box of 15 by 10 by 30 mm, filled with ε μ = 4.
    flags = "--degree 3 --modes 1 --unit mm --wall interface --epsilon air=2 --mu 2=2"
    path = shutil.copy(ROOT / "demos" / "meshes" / "slab.msh", tmp_path / "h0.1.msh")
    run("maxwell_eigenvalues.py", f"--mesh {path} {flags}", tmp_path, ranks=2)
    (row,) = table(tmp_path / "eigenvalues.csv")
    exact = 299_792_458 / 4 * np.hypot(1 / 0.015, 1 / 0.03)
    assert float(row["frequency_hz"]) == pytest.approx(exact, rel=1e-4)
    pieces = re.findall(r'file="(.*?)"', (tmp_path / "h0.1.pvd").read_text())
    assert [(tmp_path / name).exists() and "1" in name for name in pieces] == [True]
    assert (tmp_path / "h0.1.png").exists()


def test_a_plane_cavity_may_lie_in_any_plane(tmp_path):
    cells, points = cube_arrays(2, 3)
    meshio.Mesh(points @ np.eye(3)[[0, 2]], [("triangle", cells)]).write(tmp_path / "xz.xdmf")
    run("maxwell_eigenvalues.py", f"--mesh {tmp_path}/xz.xdmf --modes 2", tmp_path)
    found = [float(row["eigenvalue"]) for row in table(tmp_path / "eigenvalues.csv")]
    assert found == pytest.approx([np.pi**2] * 2, rel=1e-8)


def adaptive(arguments, out, ranks, norm):
    """The unknowns and the errors, for the adaptive meshes and then for the uniform ones."""
    run("adaptive.py", arguments, out, ranks)
    assert all((out / name).stat().st_size > 5000 for name in ("mesh.png", "convergence.png"))
    rows = [row for row in table(out / "convergence.csv") if row["norm"] == norm]
    return [
        np.array([(row["dofs"], row["error"]) for row in rows if row["family"] == kind], float).T
        for kind in ("adaptive", "uniform")
    ]


def slope(unknowns, errors):
    return -np.polyfit(np.log(unknowns), np.log(errors), 1)[0]


@pytest.mark.slow
def test_adaptive_modes_of_the_l(tmp_path):
    (unknowns, errors), uniform = adaptive("", tmp_path, 2, "eigenvalue")
    assert unknowns[-1] <= 12_000 and errors[-1] < 1e-7
    assert slope(*uniform) == pytest.approx(2 / 3, abs=0.05)


@pytest.mark.slow
def test_adaptive_modes_of_the_thick_l(tmp_path):
    (unknowns, errors), uniform = adaptive("--domain thick-L", tmp_path, 1, "eigenvalue")
    assert unknowns[-1] <= 200_000 and errors[-1] < min(1.5e-3, uniform[1][-1] / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "most"), [(1, 1.2e-2), (2, 5e-4), (3, 3e-5)])
def test_adaptive_mixed_poisson_has_the_optimal_rate(degree, most, tmp_path):
    arguments = f"--problem poisson --degree {degree} --unknowns 100000"
    (unknowns, errors), uniform = adaptive(arguments, tmp_path, 2, "flux")
    assert slope(unknowns[-4:], errors[-4:]) == pytest.approx(degree / 2, abs=0.1)
    assert errors[-1] < most
    assert slope(*uniform[:, -2:]) == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "square_rods.msh --epsilon dielectric=12 --degree 2 --unknowns 4000",
        "sphere.msh --problem poisson --epsilon sphere=100 --degree 1 --unknowns 30000",
    ],
)
def test_adaptive_on_a_curved_mesh_with_groups(arguments, tmp_path):
    (_, errors), _ = adaptive(f"--mesh {ROOT}/demos/meshes/{arguments}", tmp_path, 2, "estimated")
    assert errors[-1] < 0.8 * errors[0]


@pytest.mark.slow
def test_magnetostatics(tmp_path):
    output = run("magnetostatics.py", "--mu 50", tmp_path, ranks=2)
    assert "the iterative method" in output
    assert float(re.findall(r"difference: (\S+)", output)[0]) < 2e-4
    assert (tmp_path / "B.png").exists() and (tmp_path / "B.pvd").exists()


@pytest.mark.parametrize("demo", sorted(path.name for path in (ROOT / "demos").glob("*.py")))
def test_a_file_in_place_of_the_folder_is_found_at_once(demo, tmp_path):
    (tmp_path / "out").touch()
    message = run(demo, "", tmp_path / "out", succeeds=False)
    assert re.fullmatch(r"error: .*(File exists|PETSc is real).*\n", message)


@pytest.mark.parametrize(
    ("demo", "arguments", "words"),
    [
        (
            "maxwell_eigenvalues.py",
            f"--mesh {ROOT}/tests/data/disc-quadrilaterals.msh",
            "simplices",
        ),
        ("maxwell.py", "--degree 2 0", "degree >= 1"),
        ("waveguide_modes.py", f"--mesh {ROOT}/demos/meshes/slab.msh", "cross-section"),
        ("obstacle.py", "--cells 0", "at least 1"),
        ("maxwell_eigenvalues.py", "--modes 0", "at least 1"),
        ("maxwell_eigenvalues.py", "--domain slab --wall air", "'interface'"),
        ("magnetostatics.py", "--group iron", "'sphere'"),
        pytest.param(
            "maxwell_eigenvalues.py", "--conductivity 6e7", "needs --unit", marks=pytest.mark.slow
        ),
    ],
)
def test_bad_input_is_reported_on_all_ranks(demo, arguments, words, tmp_path):
    message = run(demo, arguments, tmp_path, ranks=2, succeeds=False)
    assert message.count(words) == 2
    assert "Traceback" not in message


def test_obstacle(tmp_path):
    output = run("obstacle.py", "", tmp_path, ranks=2)
    (ours, error), (lagrange, _) = np.array(
        re.findall(r"minimum +(\S+) +L2 error (\S+)", output), float
    )
    assert ours >= 0 > -1e-5 > lagrange
    assert error < 1e-3


def test_the_modes_of_a_rod(tmp_path):
    output = run("waveguide_modes.py", "--steps 2", tmp_path, ranks=2)
    assert float(output.split()[-1]) < 2e-5
    assert [row["mode"] for row in table(tmp_path / "dispersion.csv")] == list("123456") * 2
    assert {path.name for path in tmp_path.glob("*.png")} == {"dispersion.png", "modes.png"}


@pytest.mark.slow
def test_the_modes_of_a_guide_from_a_file(tmp_path):
    """The unit square, filled with one material, has TE10 and TE01."""
    flags = "--epsilon 4 --wavelength 2 --steps 1 --modes 2"
    run("waveguide_modes.py", f"--mesh {ROOT}/demos/meshes/square_rods.msh {flags}", tmp_path)
    betas = [float(row["beta"]) for row in table(tmp_path / "dispersion.csv")]
    assert betas == pytest.approx([np.pi * 3**0.5] * 2, rel=1e-5)


def test_hodge_laplacian(tmp_path):
    output = run("hodge_laplacian.py", "", tmp_path, ranks=2)
    assert "harmonic forms: 1\n" in output
    assert float(output.split()[-1]) < 1e-3
    assert output.count("iterative method") == 4 and (tmp_path / "harmonic_fields.png").exists()
    finest = [row for row in table(tmp_path / "convergence.csv") if row["rate"]]
    assert [float(row["rate"]) for row in finest] == pytest.approx([3] * 6, abs=0.2)
    assert max(float(row["error"]) for row in finest) < 3e-3


@pytest.mark.complex
@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
def test_a_small_sphere(tmp_path):
    output = run("maxwell_time_harmonic.py", "--problem sphere --ka 0.5", tmp_path)
    assert float(re.findall(r"difference: (\S+)", output)[0]) < 1e-2
    assert "iterative method" in output and "iteration 200" not in output


@pytest.mark.complex
def test_time_harmonic_maxwell(tmp_path):
    output = run("maxwell_time_harmonic.py", "--degree 3 --levels 2", tmp_path, 2, IS_COMPLEX)
    if IS_COMPLEX:
        assert float(re.findall(r"difference: (\S+)", output)[0]) < 3e-3
        assert (tmp_path / "scattered.png").exists()
        assert_rates(tmp_path, "N1curl", [3], ["L2", "Hcurl"])
    else:
        assert "this PETSc is real" in output


@pytest.mark.complex
@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
def test_a_lossy_cavity(tmp_path):
    """The lowest mode of a box of copper, by Pozar's formula for TE101, with a lossy filling."""
    a, b, d, epsilon = 0.02, 0.01, 0.03, 2
    flags = "--unit mm --conductivity 5.8e7 --epsilon 2 --loss-tangent 1e-4"
    run("maxwell_eigenvalues.py", f"--domain slab --modes 1 --degree 3 {flags}", tmp_path, ranks=2)
    (row,) = table(tmp_path / "eigenvalues.csv")
    k = np.pi * np.hypot(1 / a, 1 / d)
    hertz = 299_792_458 * k / (2 * np.pi * epsilon**0.5)
    resistance, impedance = np.sqrt(np.pi * hertz * 4e-7 * np.pi / 5.8e7), 376.73 / epsilon**0.5
    walls = (k * a * d) ** 3 * b * impedance / (2 * np.pi**2 * resistance)
    walls /= 2 * a**3 * b + 2 * b * d**3 + a**3 * d + a * d**3
    assert float(row["q"]) == pytest.approx(1 / (1 / walls + 1e-4), rel=2e-3)
    # The walls' reactance equals their resistance, and lowers the frequency.
    assert float(row["frequency_hz"]) == pytest.approx(hertz * (1 - 0.5 / walls), rel=1e-5)


@pytest.mark.complex
@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
@pytest.mark.parametrize(
    ("lattice", "ranks", "gap"),
    [("square", 2, (0.2826, 0.4193)), ("triangular", 1, (0.2751, 0.4463))],
)
def test_band_gaps_are_those_of_mpb(lattice, ranks, gap, tmp_path):
    output = run("band_diagram.py", f"--lattice {lattice} --points 2 --bands 2", tmp_path, ranks)
    assert np.array(re.findall(r"A gap from (\S+) to (\S+)", output)[0], float) == pytest.approx(
        gap, rel=0.01
    )
    assert list(table(tmp_path / "bands.csv")[0]) == ["kx", "ky", "band_1", "band_2"]
    assert (tmp_path / "bands.png").exists()


@pytest.mark.complex
@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
def test_long_waves_in_a_3d_cell_follow_maxwell_garnett(tmp_path):
    flags = "--epsilon dielectric=12 --degree 2 --points 1 --bands 2"
    output = run("band_diagram.py", f"--mesh {ROOT}/demos/meshes/cubic_balls.msh {flags}", tmp_path)
    share = 4 / 3 * np.pi * 0.3**3 * (12 - 1) / (12 + 2)
    assert float(re.findall(r"ε = ([\d.]+),", output)[0]) == pytest.approx(
        (1 + 2 * share) / (1 - share), rel=0.01
    )


@pytest.mark.complex
@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
def test_s_parameters_of_a_guide_that_lies_askew(tmp_path):
    skrf = pytest.importorskip("skrf")
    output = run("s_parameters.py", "--points 3", tmp_path, ranks=2)
    assert float(re.findall(r"formula: (\S+)", output)[0]) < 1e-3
    network = skrf.Network(tmp_path / "device.s2p")
    assert list(network.f) == [8.2e9, 10.3e9, 12.4e9] and network.is_reciprocal(1e-6)
    assert (tmp_path / "s_parameters.png").exists() and (tmp_path / "E.png").exists()
    file = meshio.gmsh.read(ROOT / "demos" / "meshes" / "window.msh")
    file.points = 1e-3 * file.points @ np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    meshio.gmsh.write(tmp_path / "askew.msh", file, "2.2")
    flags = "--unit m --epsilon window=4 --loss-tangent window=0.01 --points 1"
    run("s_parameters.py", f"--mesh {tmp_path}/askew.msh {flags}", tmp_path)
    assert skrf.Network(tmp_path / "device.s2p").s[0] == pytest.approx(network.s[-1], abs=1e-6)


def test_an_installed_wheel_runs_a_copied_demo(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "bernstein_forms", source / "bernstein_forms")
    for name in ["pyproject.toml", "README.md", "LICENSE"]:
        shutil.copy(ROOT / name, source)
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--quiet", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    demo = shutil.copy(ROOT / "demos" / "maxwell.py", tmp_path)
    run(demo, "--degree 2 --levels 2 --solver iterative", tmp_path / "out", PYTHONPATH=str(site))
    assert_rates(tmp_path / "out", "N1curl", [2], ["L2", "Hcurl"])
    assert (site / "bin" / "bernstein-forms").exists()
