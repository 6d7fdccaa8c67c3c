import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import ConvexHull, Delaunay

from mne_deepsrc.solvers.voxel._conductor import VoxelConductor, solve_lead_fields
from mne_deepsrc.solvers.voxel._geometry import fill_surface, outer_faces, project_electrodes

seeds = st.integers(0, 2**16)


def random_block(seed):
    rng = np.random.default_rng(seed)
    tissue = np.pad(rng.integers(1, 4, (7, 8, 9)), 1)
    sigma, spacing = np.r_[0, 10 ** rng.uniform(-2.5, 0.3, 3)], rng.uniform(1e-3, 3e-3, 3)
    return rng, tissue, sigma, spacing


@given(seeds)
def test_network_is_passive_and_conserves_current(seed):
    _, *block = random_block(seed)
    matrix = VoxelConductor(*block).conductance().toarray()
    assert_array_equal(matrix, matrix.T)
    assert_allclose(matrix.sum(axis=1), 0, atol=1e-15)
    assert (matrix - np.diag(np.diag(matrix)) <= 0).all()


@given(seeds)
def test_reciprocity_equals_a_direct_solve_for_each_dipole(seed):
    rng, tissue, sigma, spacing = random_block(seed)
    conductor = VoxelConductor(tissue, sigma, spacing)
    matrix, n = conductor.conductance(), conductor.n_nodes
    gradient = conductor.gradient(rng.uniform(1, 7, (3, 3)), tissue > 0)
    electrodes = sparse.eye_array(n, format="csr")[[0, n - 1]]
    fields = solve_lead_fields(
        matrix, electrodes, np.full(n, 1 / n), gradient, tol=1e-9, max_iter=99
    )
    # Adding a constant to the matrix selects the potential of zero mean.
    direct = electrodes @ np.linalg.solve(matrix.toarray() + 1e-6, gradient.toarray().T)
    assert_allclose(list(fields), direct, atol=1e-6 * np.abs(direct).max())


@given(seeds, st.integers(0, 2))
def test_layers_in_series_obey_ohms_law(seed, axis):
    _, _, sigma, spacing = random_block(seed)
    layers = np.array([1, 1, 1, 2, 3, 3, 3])  # the middle one is a single voxel thick
    tissue = np.pad(np.moveaxis(np.tile(layers, (3, 3, 1)), 2, axis), 1)
    conductor = VoxelConductor(tissue, sigma, spacing)
    along = np.argwhere(tissue)[:, axis]
    current = ((along == 7) * 1.0 - (along == 1)) / 9
    potential = np.linalg.solve(conductor.conductance().toarray() + 1e-6, current)
    points, expected = np.full((3, 3), 2.2), np.zeros((3, 3))
    points[:, axis] = 3.4, 4.1, 4.6  # each beside a boundary
    expected[:, axis] = spacing[axis] / (9 * spacing.prod() * sigma[1:])
    found = conductor.gradient(points, tissue > 0) @ potential
    assert_allclose(found, expected.ravel(), rtol=1e-3, atol=1e-6 * expected.max())


@pytest.mark.parametrize("thickness", [2, 3])
def test_thin_shell_has_its_sheet_conductance(thickness):
    """Links through faces alone fall short by 24% and 15%."""
    grid = np.moveaxis(np.indices((49, 49, 49)), 0, -1) - [24.13, 24.37, 24.29]
    radius = np.linalg.norm(grid, axis=-1)
    shell = np.abs(radius - 20) < thickness / 2
    matrix = VoxelConductor(shell.astype(int), [0, 1.0], np.ones(3)).conductance()
    exact = grid[shell][:, 2] / radius[shell]  # cos θ, whose Laplacian is -2 cos θ / r²
    current = 2 * exact / radius[shell] ** 2
    current -= current.mean()
    assert current @ cg(matrix, current)[0] == pytest.approx(current @ exact, rel=0.01)


@given(seeds)
def test_fill_surface_agrees_with_qhull(seed):
    vertices = np.random.default_rng(seed).uniform(-3, 14, (20, 3))  # some lie beyond the grid
    filled = fill_surface(vertices, ConvexHull(vertices).simplices, (10, 11, 12))
    centres = np.moveaxis(np.indices(filled.shape), 0, -1)
    assert_array_equal(filled, Delaunay(vertices).find_simplex(centres) >= 0)


def test_fill_surface_with_rays_through_edges():
    vertices = np.array([[x, y, z] for x in (1, 5) for y in (1, 5) for z in (0.5, 3.5)])
    assert fill_surface(vertices, ConvexHull(vertices).simplices, (7, 7, 7)).sum() == 4 * 4 * 3


@pytest.mark.parametrize("height", [-3, 0, 6])
def test_electrodes_move_along_the_normal_and_skip_cavities(height):
    centre = np.array([33.1, 33.4, 33.3])
    radius = np.linalg.norm(np.moveaxis(np.indices((68,) * 3), 0, -1) - centre, axis=-1)
    voxels, normals = outer_faces((radius < 30) & (radius > 26))
    rays = np.random.default_rng(0).normal(size=(30, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    points = centre + (30 + height) * rays
    contacts, distances = project_electrodes(points, voxels, normals, np.ones(3))
    assert_allclose(distances, abs(height), atol=0.35)
    missed = np.linalg.norm(contacts @ (voxels + normals / 2) - centre - 30 * rays, axis=1)
    assert missed.max() < 0.7
