import mne
import numpy as np
import pytest
from support import (
    LEFT,
    TIMES,
    evoked,
    locate,
    make_info,
    noise_raw,
    off,
    pattern,
    pulse,
    sphere,
    tangent,
)

from quietfield import simulate

DIPOLE = simulate.Dipole.fixed(LEFT, tangent(LEFT), 50e-9 * pulse())


def test_the_field_on_an_info_equals_mnes():
    info = make_info(("mag", "grad", "eeg"))
    expected = 50e-9 * np.outer(pattern(info, LEFT), pulse())
    np.testing.assert_allclose(
        simulate.field(info, [DIPOLE], sphere()), expected, rtol=1e-6, atol=1e-22
    )


def test_a_source_added_to_projected_noise_is_found_and_the_input_stays():
    quiet = evoked(points=(), level=0.02)
    quiet.add_proj(mne.compute_proj_evoked(evoked(points=[LEFT + 0.01]), n_mag=1)).apply_proj()
    before = quiet.data.copy()
    assert off(locate(simulate.add_sources(quiet, [DIPOLE]))) < 0.2 and np.array_equal(
        quiet.data, before
    )
    raw = noise_raw(make_info(), len(TIMES))
    assert off(locate(simulate.add_sources(raw, [DIPOLE]), window=(0.4, None), noise=(0, 0.39))) < 1


def test_a_magnetic_dipole_on_axis_has_the_textbook_field():
    array = simulate.paper_array("plane-36")
    below = array._head.magnetometers[0] - [0, 0, 2]
    assert simulate.external_noise(array, [simulate.Dipole.fixed(below, (0, 0, 1), [3.0])])[
        0, 0
    ] == pytest.approx(2e-7 * 3 / 8)


def test_brain_noise_is_coloured_in_space_and_time():
    values = simulate.brain_noise(make_info(), 5000)
    assert np.corrcoef(values[0, 1:], values[0, :-1])[0, 1] > 0.8
    assert np.linalg.eigvalsh(np.corrcoef(values))[-10:].sum() > 0.6 * 102
    assert simulate.snr(10 * values, values, "db") == pytest.approx(20)


@pytest.mark.parametrize(
    ("name", "place"), [("magnes-37", (0.02, 0.01, -0.05)), ("eeg-32", (0.03, 0.02, 0.04))]
)
def test_a_papers_array_serves_localize(name, place):
    array = simulate.paper_array(name, 250)
    signal = simulate.field(array, [simulate.Dipole.fixed(place, (1, -2, 0), 50e-9 * pulse())])
    data = array.evoked(signal + simulate.sensor_noise(array, 150, scale=0.05), TIMES[0])
    assert off(locate(data, head=array.lead_field(0.006)), np.array(place)) < 1
