import numpy as np

from kermack.inference.transport import Straightening


def test_a_ridge_is_straightened_by_a_map_that_has_an_inverse_and_keeps_volumes():
    rng = np.random.default_rng(1)
    a, b, c = rng.standard_normal((3, 2000))
    z = np.column_stack([a * b + 0.01 * c, a, b + a**2])
    bend = Straightening(z)
    assert bend.forward(z)[:, 0].std() < 0.011
    far = 4 * z[:50]
    np.testing.assert_allclose(bend.inverse(bend.forward(far)), far, atol=1e-9)
    for row in far:
        jacobian = (bend.forward(row + 1e-6 * np.eye(3)) - bend.forward(row[None])) / 1e-6
        np.testing.assert_allclose(np.linalg.det(jacobian), 1, atol=1e-4)


def test_a_normal_cloud_is_left_alone():
    assert not Straightening(np.random.default_rng(1).standard_normal((2000, 4)).cumsum(axis=1))
