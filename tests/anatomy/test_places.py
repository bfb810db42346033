"""Places: their probability against known truths, and their names at known landmarks."""

from dataclasses import replace

import numpy as np
import pytest

from quietfield.anatomy.atlas import template_atlas
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.parcellations import choose_atlas
from quietfield.anatomy.places import in_a_sentence, name_place
from quietfield.anatomy.spaces import MNI305_TO_152
from quietfield.core.source import Region, Source

TEMPLATE = Frames(np.linalg.inv(MNI305_TO_152))  # its head frame is MNI152
EXACT = replace(TEMPLATE, to_mni=TEMPLATE.to_template)
PUTAMEN, AUDITORY = (-26, 2, 2), (-50, -22, 6)


def source(mm, spread_mm=None):
    covariance = None if spread_mm is None else np.eye(3) * (spread_mm / 1e3) ** 2
    return Source(np.array(mm) / 1e3, np.array([0, 0, 1.0]), np.ones(1), covariance)


def sampled(mm):
    points = np.array(mm) / 1e3
    region = Region(points, np.full(len(points), 1 / len(points)))
    return replace(source(np.mean(mm, axis=0), 1), region=region)


@pytest.mark.parametrize("spread", [3, 8, 15])
def test_a_place_holds_draws_from_the_region_as_often_as_it_says(spread):
    atlas, rng = template_atlas(EXACT), np.random.default_rng(0)
    region, truths = AUDITORY + spread * rng.standard_normal((2, 1500, 3))
    place = atlas.place(sampled(region)).place
    true_areas = [atlas.names[code] for code in atlas._nearest(truths / 1e3)[0]]
    assert place.probability >= 0.8
    assert np.isin(true_areas, place.areas).mean() == pytest.approx(place.probability, abs=0.04)


def test_a_wider_region_gets_a_coarser_name():
    atlas = template_atlas(EXACT)
    narrow, wide, vast = (atlas.place(source((-38, 34, 30), s)).place for s in (1, 14, 70))
    assert narrow.name == narrow.areas[0] == "left middle frontal gyrus"
    assert wide.name == "left lateral prefrontal cortex" and len(wide.areas) == 4
    assert in_a_sentence(vast) == "in a region too wide to name"


def test_a_nucleus_is_named_only_when_it_holds_the_region():
    atlas = template_atlas(EXACT)
    assert atlas.place(source(PUTAMEN, 1)).place.name == "left putamen"
    both = atlas.place(sampled([PUTAMEN, PUTAMEN, (-12, -18, 8)])).place
    assert in_a_sentence(both) == "deep, on the left" and both.probability == pytest.approx(1)
    guess = atlas.place(source(PUTAMEN)).place
    assert "putamen" not in guess.name and guess.probability is None


def test_the_templates_error_keeps_a_cortical_source_in_the_cortex():
    atlas = replace(template_atlas(TEMPLATE), error=0.006)
    shares = dict(atlas.place(sampled([(-37, 2, 0)] * 512)).areas)
    assert "left putamen" not in shares and 0.5 < shares["left insula"] < 0.98


def test_lobes_come_from_where_areas_lie_and_not_from_their_names():
    atlas = choose_atlas("hcpex", None, EXACT)
    renamed = replace(atlas, names={code: f"n{code}" for code in atlas.names})
    place = renamed.place(source((-38, 34, 30), 12)).place
    assert "left lateral prefrontal cortex" in place.name and place.probability >= 0.8
    assert renamed.place(sampled([PUTAMEN, (-12, -18, 8)])).place.name == "deep, on the left"


def test_alternatives_say_each_side_once():
    shares = [("left cuneus", 0.4), ("right insula", 0.3), ("left precuneus", 0.3)]
    assert name_place(shares, {}, True).name == "left cuneus or precuneus, or right insula"
    shares = [("left cuneus", 0.5), ("right cuneus", 0.5)]
    assert name_place(shares, {}, True).name == "cuneus of either side"
