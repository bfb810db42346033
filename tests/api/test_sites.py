"""Sources at given places, for a person and a group."""

import shlex

import numpy as np
import pytest
from groups import OPTIONS, in_mni, person
from groups import WINDOW as GROUP_WINDOW
from support import LEFT, RIGHT, command, evoked, locate, make_info, noise_raw, off, pulse

import quietfield as qf
from quietfield.report import group_words, paper
from quietfield.report.page import render
from quietfield.study.keys import typed_value

FRONTAL = np.array([0.01, 0.055, 0.07])


def at(*points, **options):
    return [qf.Site(point, "head", **options) for point in points]


@pytest.fixture(scope="module")
def fitted():
    return qf.fit_noise(noise_raw(make_info(), 5000, level=1), "spatial", 50)


@pytest.fixture(scope="module")
def data():
    return evoked(points=(LEFT, RIGHT), level=1)


@pytest.mark.parametrize("method", ["bayes", "dipole-fit"])
def test_sites_alone_keep_their_places_and_order_and_say_which_are_active(fitted, data, method):
    result = locate(data, method, noise=fitted, n_sources=0, sites=at(FRONTAL, RIGHT, LEFT))
    np.testing.assert_array_equal(result.positions(), [FRONTAL, RIGHT, LEFT])
    frontal, right, left = result.sources
    assert frontal.probability < 0.1 and right.probability > 0.99 and left.probability > 0.99
    np.testing.assert_allclose(left.moment, 50e-9 * pulse()[100:], atol=5e-9)
    assert frontal.amplitude < 3e-9 and [row["site"] for row in result.table()] == [1, 2, 3]
    assert paper.finding(result).count("was active with probability over 0.99") == 2


def test_a_free_source_is_found_beside_the_sites_and_all_is_stored(fitted, data, tmp_path):
    result = locate(data, "bayes", noise=fitted, n_sources=None, sites=at(LEFT, FRONTAL))
    assert [source.site for source in result.sources] == [0, 1, None] and off(result, RIGHT) < 3
    assert result.posterior.count_probabilities[1] > 0.9
    assert "two given sites, and showed one further source" in render([result], None)
    result.save(tmp_path / "sites", report=False)
    assert paper.finding(qf.read_result(tmp_path / "sites")) == paper.finding(result)


def test_sites_that_lie_a_little_off_do_not_hide_a_free_source():
    auditory = qf.Site((0.046, -0.019, 0.008), mirrored=True)
    epochs = qf.simulate.example("tones")
    result = qf.localize(
        epochs, (0.05, 0.15), "dipole-fit", sites=auditory, noise_model="multi-toeplitz"
    )
    assert [source.site for source in result.sources] == [0, 1, None]
    assert off(result, np.array([-0.042, -0.009, 0.09])) < 5  # the postcentral source


def test_a_source_moves_within_its_sites_spread(fitted):
    site = at(LEFT + np.array([0, 0.012, 0]), spread=0.025)
    result = locate(evoked(level=1), "bayes", noise=fitted, n_sources=None, sites=site)
    assert len(result.sources) == 1 and off(result) < 3


def test_in_noise_no_site_is_active_and_a_mirrored_one_is_two(fitted):
    site = qf.Site((0.046, -0.019, 0.008), mirrored=True)
    result = locate(evoked(points=(), level=1), "bayes", noise=fitted, n_sources=None, sites=site)
    np.testing.assert_allclose(1e3 * result.positions("mni152"), [[46, -19, 8], [-46, -19, 8]])
    assert max(source.probability for source in result.sources) < 0.3


@pytest.mark.parametrize(
    ("sites", "words"),
    [
        (lambda: [qf.Site((46, -19, 8))], r"\(46, -19, 8\).*in mm"),
        (lambda: [qf.Site((0.046, -0.019, 0.008), spread=10)], "spread.*metres"),
        (lambda: [qf.Site((0.046, -0.019))], "three numbers"),
        (lambda: [qf.Site((0, 0, 0), "talairach")], "frame"),
        (lambda: [*at(LEFT), qf.Site((0.07, 0.06, 0.07))], "Site 2.*outside the brain"),
        (lambda: at((0, 0, 0.15)), "Site 1.*outside"),
        (lambda: [qf.Site((0, 0.02, 0.03), mirrored=True)], "midline"),
        (lambda: at(LEFT, RIGHT, LEFT), "Sites 1 and 3"),
        (lambda: [(0.046, -0.019, 0.008)], "list of Site"),
    ],
)
def test_a_bad_site_is_refused_by_name(data, sites, words):
    with pytest.raises(qf.InputError, match=words):
        locate(data, "dipole-fit", sites=sites())


def test_a_method_without_sites_says_so(data):
    with pytest.raises(qf.InputError, match="lcmv cannot take sites"):
        locate(data, "lcmv", sites=at(LEFT))


def test_the_command_takes_sites_in_mm_and_repeats_itself(data, tmp_path):
    data.save(tmp_path / "a-ave.fif")
    start = "localize", tmp_path / "a-ave.fif", "--window", "0ms", "196ms", "--no-report"
    words = "--site -48.3 11.2 66.1 --site 10mm 55mm 70mm --site-frame head --method dipole-fit"
    outcome = command(*start, *words.split(), "--out", tmp_path / "out")
    assert outcome.exit_code == 0 and "Site 2" in outcome.output, outcome.output
    result = qf.read_result(tmp_path / "out")
    np.testing.assert_allclose(result.positions()[:2], [LEFT, FRONTAL])
    assert " ".join(words.split()[:10]) in " ".join(shlex.split(paper.repeat(result)))
    for words, said in (("--site 0.046 -0.019 0.008", "in mm"), ("--mirror-sites", "needs --site")):
        outcome = command(*start, *words.split(), "--out", tmp_path / "bad")
        assert outcome.exit_code == 2 and said in outcome.output
    assert typed_value("site", [46, -19, 8]) == typed_value("site", [["46", "-19", "8"]])


def test_a_group_has_sites_too(tmp_path):
    sites = [qf.Site((0.03, 0.04, 0.03)), qf.Site(in_mni())]
    group = qf.localize_group([person(n) for n in range(8)], GROUP_WINDOW, sites=sites, **OPTIONS)
    np.testing.assert_allclose(group.positions(), [site.position for site in sites])
    assert group.sources[0].probability < 0.2 and group.sources[1].probability > 0.99
    assert "Site 2" in group_words.finding(group)
    group.save(tmp_path / "group", report=False)
    assert qf.read_result(tmp_path / "group").sources[1].site == 1
    with pytest.raises(qf.InputError, match="one person's frame"):
        qf.localize_group([person(n) for n in range(8)], GROUP_WINDOW, sites=at(LEFT))
