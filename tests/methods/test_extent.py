"""Wide patches and the diffuse response, against sums of MNE's fields over the cortex."""

from functools import cache

import mne
import numpy as np
import pytest
from support import TIMES, WINDOW, make_info, mne_forward, noise, noise_raw, pulse

import quietfield as qf
from quietfield.anatomy.cortex import SIDES, template_file
from quietfield.anatomy.grey import in_template
from quietfield.anatomy.spaces import MNI305_TO_152, from_head
from quietfield.base.arrays import transform, unit
from quietfield.head.cortex import vector_areas
from quietfield.head.patches import WIDTHS, Patches
from quietfield.report.paper import finding
from quietfield.report.words import caveat

CENTRE = np.array([0.042, -0.066, -0.01])  # in MNI152
INFO = make_info(("eeg",))


@cache
def cortex(side):
    """The vertices of the mid-cortex in MNI152, and their normals times their areas."""
    (white, triangles), (pial, _) = template_file("white", side), template_file("pial", side)
    points = transform(MNI305_TO_152, (white + pial) / 2e3)
    is_cortex = (template_file("thick", side)[triangles] > 1).all(axis=1)
    return points, vector_areas(points, triangles[is_cortex])[1]


def currents(centre, width):
    points, facing = cortex(SIDES[int(centre[0] > 0)])
    return points, facing * np.exp(-np.sum((points - centre) ** 2, axis=1) / 2 / width**2)[:, None]


@pytest.mark.parametrize("extent", [1, 2])
@pytest.mark.parametrize("centre", [CENTRE, np.array([-0.04, -0.02, 0.05])])
def test_a_patch_is_the_sum_over_the_cortex(centre, extent):
    sensors = 0.13 * unit(np.random.default_rng(0).standard_normal((40, 3))) - [0, 0.02, 0]

    def gain(points):  # in an unbounded conductor
        apart = sensors - points[:, None]
        return (apart / np.linalg.norm(apart, axis=2, keepdims=True) ** 3).mT

    points, moments = currents(centre, WIDTHS[extent - 1])
    normals, fields = Patches.of(in_template(np.eye(4)), gain).at(centre[None], extent)
    assert normals[0] @ unit(moments.sum(axis=0)) > 0.99
    assert unit(fields[0]) @ unit(np.einsum("px,pxs->s", moments, gain(points))) > 0.99


@cache
def noise_model():
    return qf.fit_noise(noise_raw(INFO, 5000, 1), "spatial", 50)


def localized(*fields):
    """The first field follows one time course, and any second another."""
    fields = np.array([each - each.mean() for each in fields])
    signal = fields.T @ np.array([pulse(), pulse(0.1, 17)])[: len(fields)]
    data = 3e-5 / np.linalg.norm(fields[0]) * signal + noise(INFO, TIMES.shape)
    evoked = mne.EvokedArray(data, INFO, TIMES[0])
    return qf.localize(evoked, WINDOW, head="sphere", noise=noise_model(), spacing=0.01)


@cache
def from_mni():
    return np.linalg.inv(from_head(localized(np.arange(64.0)).frames, "mni152"))


def field_of(points, moments):
    """Of currents in MNI152, in the sphere."""
    strong = np.linalg.norm(moments, axis=1) > 0.02 * np.linalg.norm(moments, axis=1).max()
    solution = mne_forward(INFO, transform(from_mni(), points[strong]))
    turned = moments[strong][solution["src"][0]["vertno"]] @ from_mni()[:3, :3].T
    return solution["sol"]["data"] @ turned.ravel()


def test_a_wide_patch_is_found_at_its_centre_and_said_to_be_wide(tmp_path):
    centre = np.array([0.048, -0.04, 0.03])
    result = localized(field_of(*currents(centre, 0.03)))
    (source,) = result.sources
    assert np.linalg.norm(result.positions("mni152")[0] - centre) < 0.012
    assert source.extent > 80e-4 and "wide patch" in finding(result)
    assert result.diffuse_share < 0.02 and result.chi2 < 1.1
    moment = result.filters().weights @ result.sensors.measured
    assert np.abs(moment).max() == pytest.approx(source.amplitude, rel=0.1)
    result.save(tmp_path / "wide", report=False)
    assert qf.read_result(tmp_path / "wide").sources[0].extent_interval == source.extent_interval


def test_a_dipole_is_not_taken_for_a_wide_patch_and_a_diffuse_response_for_no_source():
    place = np.array([[0.045, -0.02, 0.035]])
    focal = field_of(place, np.array([[0, 1.0, 0]]))
    points = np.vstack([cortex(side)[0][::20] for side in SIDES])
    draws = np.random.default_rng(0).standard_normal((2, *points.shape))
    first, second = (unit((own := field_of(points, each)) - own.mean()) for each in draws)
    alone = localized(focal)
    both = localized(unit(focal - focal.mean()) + 0.3 * first, 0.3 * second)
    for result in (alone, both):
        assert len(result.sources) == 1 and result.sources[0].extent < 40e-4
        assert np.linalg.norm(result.positions("mni152") - place) < 0.012
    assert alone.diffuse_share < 0.02 and 0.04 < both.diffuse_share < 0.25
    assert "diffuse" in caveat(both) and "diffuse" not in caveat(alone)
