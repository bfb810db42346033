"""Areas and their shares, against geometry that is known."""

import numpy as np
import pytest
from scipy.stats import norm

from quietfield.anatomy.atlas import Atlas, template_atlas
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.mri import Volume
from quietfield.anatomy.spaces import MNI305_TO_152, TO_MM
from quietfield.core.source import Source


def source(mm, spread_mm=None):
    covariance = None if spread_mm is None else np.eye(3) * (spread_mm / 1e3) ** 2
    return Source(np.array(mm) / 1e3, np.array([0, 0, 1.0]), np.ones(1), covariance)


@pytest.fixture(scope="module")
def halves():
    """Two areas that meet at x = 29.5 mm, and end at z = 29.5 mm."""
    codes = np.zeros((60, 60, 60), np.uint8)
    codes[:30, :, :30], codes[30:, :, :30] = 1, 2
    return Atlas(Volume(codes, TO_MM), {1: "one", 2: "two"}, 0.01, title="halves")


@pytest.mark.parametrize("z", [15, 24])
def test_a_share_is_the_regions_probability_on_that_side(halves, z):
    (first, most), (second, rest) = halves.place(source([27.5, 30, z], 4)).areas
    assert (first, second, most + rest) == ("one", "two", pytest.approx(1))
    assert most == pytest.approx(norm.cdf(2 / 4), abs=0.05)


@pytest.mark.parametrize("z", [31, 33])
def test_outside_grey_matter_is_the_nearest_area_and_its_distance(halves, z):
    place = halves.place(source([45, 30, z], 0.5))
    assert place.areas == [("two", 1)] and 1e3 * place.distance == pytest.approx(z - 29, abs=1.5)


def test_an_atlas_names_nothing_that_it_does_not_reach(halves):
    found = halves.place(source([45, 30, 42], 0.5))
    assert found.areas == [("outside the atlas", 1)] and found.place.areas == []
    assert 1e3 * found.distance == pytest.approx(13, abs=1.5)


def test_no_region_is_no_certainty(halves):
    assert halves.place(source([25, 30, 15], 0.5)).areas == [("one", 1)]
    assert [name for name, _ in halves.place(source([25, 30, 15])).areas][:2] == ["one", "two"]


def test_landmarks_of_mni152_have_their_names():
    atlas = template_atlas(Frames(np.linalg.inv(MNI305_TO_152)))
    for mm, name in (
        ([-56, -20, 7], "left superior temporal gyrus"),
        ([12, -88, 2], "right calcarine cortex"),
        ([-12, -18, 8], "left thalamus"),
        ([36, -66, -32], "right cerebellar crus I"),
    ):
        assert atlas.place(source(mm, 1)).areas[0][0] == name
    assert len(set(atlas.names.values())) == len(atlas.parcels()) == 116 + 1  # and the brainstem
    assert not any("_" in name for name in atlas.names.values())
