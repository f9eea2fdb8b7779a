"""Pictures of slices show the right values at the right places."""

import numpy as np
import pytest
import ufl

import bernstein_forms as bf
from bernstein_forms.display import slices
from meshes import WORLD, shuffled

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("n", "plane", "area", "expected"),
    [
        (2, {}, 1, lambda x, y: x - 2 * y),
        (3, {}, 1, lambda x, y: x - 2 * y + 1.5),
        (3, {"normal": (0, 1, 0), "origin": (0, 0.3, 0)}, 1, lambda x, z: x - 0.6 + 3 * z),
        (3, {"origin": (0, 0, 1)}, 1, lambda x, y: x - 2 * y + 3),
        (3, {"normal": (1, 1, 1)}, 0.75 * 3**0.5, None),
    ],
)
def test_a_linear_field(n, plane, area, expected, shared_path, monkeypatch):
    monkeypatch.setattr(slices, "PIECES", 2000)
    mesh = shuffled(n, jitter=0, idle_rank=True)
    f = ufl.dot(ufl.SpatialCoordinate(mesh), ufl.as_vector([1, -2, 3][:n]))
    figure = bf.plot_slice({"f": f}, shared_path / "f.png", **plane)
    assert (figure is None) == (WORLD.rank > 0)
    if figure is not None:
        image = figure.axes[0].collections[0]
        corners = np.array([path.vertices[:3] for path in image.get_paths()])
        assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(
            area
        )
        if expected:
            np.testing.assert_allclose(
                image.get_array(), expected(*corners.mean(axis=1).T), atol=1e-9
            )
        assert (shared_path / "f.png").stat().st_size > 5000


def test_bad_input_raises_on_all_ranks():
    x = ufl.SpatialCoordinate(shuffled(3))
    for field, plane, words in [
        (x, {"origin": (0, 0, 2)}, "misses"),
        (x, {"normal": (0, 0, 0)}, "normal"),
        (3.0, {}, "fields on one mesh"),
    ]:
        with pytest.raises(ValueError, match=words):
            bf.plot_slice(field, **plane)
