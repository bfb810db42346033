"""A channel that disagrees with the others is left out, or named."""

import mne
import numpy as np
import pytest
from support import command, evoked, locate, make_info, off, real, warned


@pytest.mark.parametrize("fault", [None, "inverted", "unrelated"])
def test_a_faulty_electrode_of_normal_size_is_left_out(fault):
    data = mne.read_epochs(real("spikes/five-spikes-epo.fif"))
    row = data.get_data(copy=False)[:, data.ch_names.index("T7")]
    row[:] = {None: row, "inverted": -row, "unrelated": row[::-1, ::-1]}[fault].copy()
    options = {"window": (-0.024, 0), "noise": (-2, -0.2), "noise_model": "spatial"}
    result = locate(data, head="sphere", spacing=0.02, **options)
    assert set(data.ch_names) - set(result.run["channels"]) == ({"T7"} if fault else set())
    inverted = ["T7"] * (fault == "inverted")
    assert warned(result, "channels_unlike_others", inverted=inverted) == bool(fault)


def test_an_inverted_electrode_that_only_the_response_shows_is_named():
    data = evoked(make_info(("eeg",)), level=1.0)
    assert not warned(clean := locate(data), "channel_fits_poorly") and off(clean) < 3
    strongest = np.abs(data.data).max(axis=1).argmax()
    data.data[strongest] *= -1
    assert warned(locate(data), "channel_fits_poorly", channel=data.ch_names[strongest])


def test_inspect_finds_both_bad_channels_of_the_sample():
    said = " ".join(command("inspect", real("vectorview/audvis_raw.fif")).output.split())
    assert "EEG 053 (unlike" in said and "MEG 2443 (" in said
