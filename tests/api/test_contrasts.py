import mne
import numpy as np
import pytest
from support import (
    LEFT,
    RIGHT,
    TIMES,
    locate,
    make_info,
    noise,
    off,
    pattern,
    pulse,
    warned,
)

import quietfield as qf
from quietfield.noise.trials import Trials, paired_differences, permuted_labels

INFO = make_info(every=2)
SHARED = 100e-9 * np.outer(pattern(INFO, RIGHT), pulse(0.1, 7))
EFFECT = 60e-9 * np.outer(pattern(INFO, LEFT), pulse())


def trials(signal, count, seed):
    return mne.EpochsArray(signal + noise(INFO, (count, len(TIMES)), seed), INFO, tmin=TIMES[0])


@pytest.mark.parametrize(
    "method", ["rap-music", "lcmv", "minimum-norm", "moving-dipole", "ufo-music", "champagne"]
)
def test_only_the_difference_is_localized(method):
    result = locate(trials(SHARED + EFFECT, 30, 0), method, minus=trials(SHARED, 17, 1))
    assert off(result) < 3 and result.sources[0].amplitude == pytest.approx(60e-9, rel=0.25)


@pytest.mark.parametrize("averaged", [(), (0,), (1,), (0, 1)])
def test_the_noise_follows_from_both_counts(averaged):
    pair = [trials(SHARED + EFFECT, 60, 0), trials(SHARED, 8, 1)]
    one, other = (each.average() if i in averaged else each for i, each in enumerate(pair))
    other = other.crop(-0.3, None).reorder_channels(INFO.ch_names[::-1])
    result = locate(one, minus=other, n_sources=None)
    assert result.run["settings"]["nave"] == pytest.approx(1 / (1 / 60 + 1 / 8))
    assert result.chi2 == pytest.approx(1, abs=0.12) and not result.warnings
    assert len(result.sources) == 1 and off(result) < 3


def test_halves_of_one_condition_seldom_differ():
    data, alarms = trials(SHARED, 16, 0), 0
    for seed in range(20):
        one, other = np.split(np.random.default_rng(seed).permutation(16), 2)
        alarms += bool(locate(data[one], minus=data[other], n_sources=None, spacing=0.03).sources)
    assert alarms <= 2


def test_permuted_labels_have_the_difference_s_noise_and_none_of_its_effect():
    first, second = np.split(np.random.default_rng(0).standard_normal((16, 30, 40)), [11])
    first, second = Trials(11, (first + 50).__getitem__), Trials(5, second.__getitem__)
    null = permuted_labels(first, second, qf.NoiseModel("white", np.eye(30)), 0)
    assert np.mean(null.parts[0].windows ** 2) == pytest.approx(1 / 11 + 1 / 5, rel=0.03)
    pairs = paired_differences(first, second)
    np.testing.assert_allclose(pairs.mean(), first.mean() - second.mean())
    np.testing.assert_allclose([pair.mean() for pair in pairs], 50, atol=0.2)


def test_conditions_that_do_not_match_are_named():
    one, other = trials(EFFECT, 10, 0), trials(0, 10, 1)
    other.info["bads"] = [INFO.ch_names[3]]
    other.info["dev_head_t"]["trans"][2, 3] += 0.02
    result = locate(one, minus=other.copy().filter(None, 40))
    assert INFO.ch_names[3] not in result.sensors.names
    assert warned(result, "conditions_other_head_positions", distance_mm=pytest.approx(20, abs=0.5))
    assert warned(result, "conditions_other_filters")
    for minus, words in (
        (one, "same data"),
        (other.resample(125), "sampled at"),
        (mne.io.RawArray(noise(INFO, (500,)), INFO), "epochs or averages"),
    ):
        with pytest.raises(qf.InputError, match=words):
            locate(one, minus=minus)
