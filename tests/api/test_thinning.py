"""Oversampled data give the answer that their band holds."""

import mne
import numpy as np
import pytest
from support import LEFT, make_info, noise_raw, off, pattern, pulse, sphere

import quietfield as qf
from quietfield.noise.model import at_lower_rate
from quietfield.noise.temporal import dense

RATE, WINDOW = 2000.0, (0.04, 0.12)


@pytest.fixture(scope="module")
def oversampled():
    raw = noise_raw(make_info(every=3, sfreq=RATE), 8000, 0.5).filter(None, 40)
    times = np.arange(-400, 300) / RATE
    data = 50e-9 * np.outer(pattern(raw.info, LEFT), pulse(times=times)) + raw[:, 500:1200][0]
    return mne.EvokedArray(data, raw.info, times[0]), raw.crop(1)


@pytest.mark.parametrize(("method", "fitted"), [("rap-music", False), ("dipole-fit", True)])
def test_a_thinned_fit_gives_the_course_at_every_sample(oversampled, method, fitted):
    average, raw = oversampled
    noise = qf.fit_noise(raw, "toeplitz", 161) if fitted else raw
    options = {"noise": noise, "head": sphere(), "spacing": 0.012, "n_sources": 1}
    result = qf.localize(average, WINDOW, method, **options)
    assert result.run["settings"]["fitted_at_hz"] == 500 and off(result) < 2
    np.testing.assert_allclose(result.times, np.arange(80, 241) / RATE, atol=1e-9)
    np.testing.assert_allclose(
        result.sources[0].moment, 50e-9 * pulse(times=result.times), atol=3e-9
    )


@pytest.mark.parametrize("name", ["toeplitz", "kronecker"])
def test_a_model_at_a_lower_rate_has_the_covariance_of_the_kept_samples(oversampled, name):
    model = qf.fit_noise(oversampled[1], name, 10)
    thin, kept = at_lower_rate(model, 4), np.ix_([0], [0, 4, 8], [0, 4, 8])
    np.testing.assert_array_equal(dense(thin.temporal), dense(model.temporal)[kept])
    assert (thin.n_times, thin.origin.sfreq, thin.held_out[0].windows.shape[2]) == (3, 500, 3)
