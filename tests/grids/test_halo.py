import numpy as np
import pytest

from distheat.grids.cube import Cube, padded_cells, stencil

EDGES = {"south": (0, 1), "north": (0, -1), "west": (1, 1), "east": (1, -1)}


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("face", range(6))
def test_a_halo_is_the_face_mirrored_in_the_plane_of_its_edge(face, edge):
    """The cube is symmetric about each such plane, which fixes every halo cell without naming a neighbour."""
    size, halo = 6, 4
    axis, direction = EDGES[edge]
    centres = Cube(size).centres
    strip = np.moveaxis(padded_cells(size, halo)[face], axis, 0)[::direction, halo:-halo]
    outside, inside = centres[strip[:halo][::-1]], centres[strip[halo : 2 * halo]]
    own, neighbour = centres.reshape(6, -1, 3).mean(axis=1)[[face, strip[0, 0] // size**2]]
    normal = (own - neighbour) / np.linalg.norm(own - neighbour)

    assert abs(own @ neighbour) < 1e-12
    assert np.linalg.norm(outside[0] - inside[0], axis=-1).max() < 1.01 * np.pi / 2 / size
    np.testing.assert_allclose(outside, inside - 2 * (inside @ normal)[..., None] * normal, atol=1e-12)


def test_the_interior_is_the_face_itself():
    np.testing.assert_array_equal(padded_cells(5, 2)[:, 2:-2, 2:-2].ravel(), np.arange(150))


def test_a_kernel_meets_both_caps_the_same_way_round():
    cube, taps = Cube(6), stencil(6, 2)
    south = np.arange(4 * 36, 5 * 36)
    north = cube.locate(cube.centres[south] * [1, 1, -1])
    np.testing.assert_allclose(cube.centres[taps[north]], cube.centres[taps[south]] * [1, 1, -1], atol=1e-12)


def test_a_halo_wider_than_a_face_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        padded_cells(4, 5)
