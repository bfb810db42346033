"""Background on both sides is not taken for a mirror pair."""

import mne
import numpy as np
import pytest
from support import LEFT, real, small_problem, sphere

import quietfield as qf
from quietfield.head.model import Field
from quietfield.inference.scan import PairScanner, Scanner, mirrored


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pairs_score_is_about_what_least_squares_explains(sign):
    field = Field.of(small_problem()[0].head)
    points = np.array([LEFT, [0.01, 0.04, 0.07], LEFT * [-1, 1, 1]])
    gain = field.at(points)[1]
    data = np.outer([1, 0.5], gain[0, 0] + sign * gain[2, 0])
    scanner = Scanner(field, points, np.ones(data.shape), np.full(2, 1e9))
    left, right = mirrored(points, np.diag([-1.0, 1, 1, 1])[:3])
    single, pair = PairScanner(scanner, left, right).highest(data)
    alone = [np.sum((data @ np.linalg.qr(own.T)[0]) ** 2) for own in gain]
    assert (left.tolist(), right.tolist()) == ([0], [2])
    assert single == pytest.approx(max(alone), rel=1e-4)
    assert pair == pytest.approx(np.sum(data**2), rel=0.1) and pair > 1.3 * single


@pytest.mark.parametrize("seed", [51, 134])
def test_halves_of_one_condition_that_differ_by_their_background_have_no_source(seed):
    """Each split has a pair as its best fit, though neither twin stands out alone."""
    raw = mne.io.read_raw_fif(real("vectorview/audvis_raw.fif"), preload=True)
    events = mne.find_events(raw)
    raw.pick("meg", exclude=["MEG 2443"]).filter(1, 40)
    tones = mne.Epochs(raw, events, [1, 2], -0.2, 0.2, preload=True)
    order = np.random.default_rng(seed).permutation(len(tones))
    one, other = (tones[np.sort(half)] for half in np.array_split(order, 2))
    result = qf.localize(one, (0.07, 0.11), minus=other, head=sphere(), spacing=0.01)
    assert not result.sources
