"""True places follow the anatomical prior, and a reported place is a likely one."""

import numpy as np
import pytest

from quietfield.head.expected import Anatomy
from quietfield.inference.displacement import likely_place, true_places

STEP = 0.002


def anatomy(density):
    """A cube of 80 mm about the origin, with that function of x, y and z."""
    values = density(*(STEP * (np.indices((41, 41, 41)) - 20)))
    to_cell = np.vstack([np.column_stack([np.eye(3) / STEP, [20, 20, 20]]), [0, 0, 0, 1]])
    return Anatomy(1e3 * values / values.sum() / STEP**3, to_cell, np.eye(4), None)


def test_a_gaussian_prior_and_shift_give_their_product():
    sheet = anatomy(lambda x, y, z: np.exp(-0.5 * ((x - 0.006) / 0.004) ** 2))
    points = true_places(np.zeros((8000, 3)), 0.004**2 * np.eye(3), sheet, np.random.default_rng(0))
    assert points.mean(axis=0) == pytest.approx([0.003, 0, 0], abs=3e-4)
    assert points.std(axis=0) == pytest.approx([0.004 / 2**0.5, 0.004, 0.004], rel=0.06)


def test_blurring_adds_the_shifts_variance():
    sheet = anatomy(lambda x, y, z: np.exp(-0.5 * (x / 0.004) ** 2))
    profile = sheet.blurred(0.003).density[:, 20, 20]
    variance = np.average((STEP * (np.arange(41) - 20)) ** 2, weights=profile)
    assert variance**0.5 == pytest.approx(0.005, rel=0.01)


def test_the_place_is_in_a_cluster_and_not_between_two():
    points = 0.004 * np.random.default_rng(0).standard_normal((2000, 3))
    points[:, 0] += np.where(np.arange(2000) % 100 < 51, 0.02, -0.02)
    assert abs(likely_place(points, points, None)[0]) == pytest.approx(0.02, abs=0.002)


def test_the_place_is_on_a_shell_of_samples_and_not_inside_it():
    def density(*place):
        return np.exp(-0.5 * ((np.linalg.norm(place, axis=0) - 0.02) / 0.003) ** 2)

    shell = anatomy(density)
    points = true_places(np.zeros((2000, 3)), 0.015**2 * np.eye(3), shell, np.random.default_rng(0))
    place = likely_place(points / 10, points, shell)
    assert np.linalg.norm(place) == pytest.approx(0.02, abs=0.006)
