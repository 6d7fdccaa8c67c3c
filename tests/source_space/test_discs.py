"""Discs of patches, against the circles of a flat grid."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from mne_deepsrc.source_space._discs import geodesic_discs


def honeycomb(count=15, width=0.01):
    row, column = np.divmod(np.arange(count**2), count)
    centres = width * np.c_[column + row % 2 / 2, row * np.sqrt(3) / 2]
    distance = cdist(centres, centres)
    adjacency = sparse.csr_array((distance > 0) & (distance < 1.1 * width))
    return distance, adjacency, np.full(count**2, width**2 * np.sqrt(3) / 2)


@pytest.mark.parametrize("size", [10e-4, 25e-4, 50e-4])
def test_a_disc_has_its_area_and_is_round(size):
    distance, adjacency, area = honeycomb()
    middle = len(area) // 2
    shares = geodesic_discs(adjacency, area, np.array([size, 60e-4]))[0].toarray()[middle]
    assert shares @ area == pytest.approx(size)
    radius = np.sqrt(size / np.pi)
    assert (shares[distance[middle] < radius - 0.01] == 1).all()
    assert not shares[distance[middle] > radius + 0.01].any()


def test_a_disc_stays_on_its_own_surface():
    _, adjacency, area = honeycomb(3)
    both = sparse.block_diag([adjacency, adjacency], format="csr")
    (discs,) = geodesic_discs(both, np.tile(area, 2), np.array([50e-4]))
    np.testing.assert_array_equal(discs.toarray(), np.kron(np.eye(2), np.ones((9, 9))))
