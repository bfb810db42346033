"""The prior of a group's moments, against the dense matrices that it stands for."""

import numpy as np
import pytest

from quietfield.group.model import Moments


@pytest.mark.parametrize(("places", "modes"), [(1, 1), (2, 3), (4, 2)])
def test_the_posterior_is_the_inverse_of_the_summed_precisions(places, modes):
    rng = np.random.default_rng(places)
    size = 3 * places * modes
    prior = Moments(rng.normal(size=size), rng.uniform(0.01, 1, size))
    gains = rng.normal(size=(5, 3 * places, 8))
    products = gains @ gains.mT

    covariance, volumes = prior.posterior(products, modes)

    dense = np.outer(prior.usual, prior.usual) + np.diag(prior.own)
    precisions = np.linalg.inv(dense) + np.kron(products, np.eye(modes))
    np.testing.assert_allclose(prior.precision @ dense, np.eye(size), atol=1e-10)
    np.testing.assert_allclose(covariance, np.linalg.inv(precisions), atol=1e-10)
    np.testing.assert_allclose(volumes, np.linalg.slogdet(dense @ precisions)[1])
