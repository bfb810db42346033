"""Eyes and ICA components. The eyes here have a closed form that the package does not use."""

import mne
import numpy as np
import pytest
from support import (
    RIGHT,
    command,
    evoked,
    eye_field,
    locate,
    make_info,
    mne_forward,
    off,
    pattern,
    pulse,
    real,
    sphere,
    warned,
)  # fmt: skip

import quietfield as qf


def under_eyes(kind, moment):
    data = evoked(make_info((kind,)))
    eyes = np.outer(eye_field(data.info, moment), pulse(0.13, 0))
    data.data += eyes * 5 * np.linalg.norm(data.data) / np.linalg.norm(eyes)
    return data


@pytest.mark.parametrize("kind", ["eeg", "mag"])
@pytest.mark.parametrize(("moment", "sideways"), [((0, 0.3, 1), False), ((1, 0, 0), True)])
def test_a_source_is_found_beside_the_eyes(kind, moment, sideways):
    data = under_eyes(kind, moment)
    result = locate(data, "dipole-fit")
    assert warned(result, "eyes", sideways=sideways) and off(result) < 3
    plain = locate(data, "moving-dipole", artifacts=None)
    assert not warned(plain, "eyes") and off(plain) > 20


def test_a_frontal_source_is_no_eye_and_survives_their_usual_patterns():
    place = np.array([0.015, 0.06, 0.04])
    data = evoked(make_info(("eeg",)), [place])
    for artifacts in ("auto", "eyes"):
        result = locate(data, artifacts=artifacts)
        assert not warned(result, "eyes") and off(result, place) < 3
    with pytest.raises(qf.InputError, match="artifacts"):
        locate(data, artifacts="heart")


def test_a_deep_orbitofrontal_source_is_no_eye():
    info = make_info(("eeg",))
    place = np.array([0.0, 0.05, 0.01])
    field = mne_forward(info, place)["sol"]["data"] @ [0, 3e-8, 3e-8]
    data = evoked(info, [])
    data.data += np.outer(field, pulse())
    result = locate(data, head=None)
    assert not warned(result, "eyes") and off(result, place) < 20


@pytest.mark.parametrize("some", [None, "FPz F3 F4 C3 C4 T7 T8 Pz O1 O2"])
def test_real_blinks_get_no_source(some):
    raw = mne.io.read_raw(real("eeg/eeglab_data.set"), preload=True).filter(0.5, 30)
    blinks = mne.preprocessing.create_eog_epochs(raw, "FPz", tmin=-0.8, tmax=0.3)
    blinks.pick(some.split() if some else "eeg")
    before = (-0.8, -0.3)
    result = qf.localize(blinks, (-0.05, 0.05), "dipole-fit", noise=before, baseline=before)
    assert warned(result, "eyes", upward=True) and not result.sources


def test_components_get_a_dipole_a_pair_or_a_flag(tmp_path):
    info, pair = make_info(("eeg",)), np.array([[-0.05, -0.02, 0.05], [0.05, -0.02, 0.05]])
    maps = [pattern(info, RIGHT), pattern(info, pair[0]) - pattern(info, pair[1])]
    maps = np.array([*maps, eye_field(info, (0, 0.3, 1))]).T
    maps = 1e-5 * (maps - maps.mean(axis=0)) / maps.std(axis=0)
    raw = mne.io.RawArray(maps @ np.random.default_rng(0).laplace(size=(3, 20000)), info)
    ica = mne.preprocessing.ICA(3, method="infomax", random_state=0).fit(raw.filter(1, None))
    order = np.abs(np.corrcoef(maps.T, ica.get_components().T)[:3, 3:]).argmax(axis=1)
    found = qf.localize_components(ica, head=sphere())
    single, mirrored, eye = (found[int(number)] for number in order)
    assert len(single.sources) == 1 and off(single, RIGHT) < 2
    assert single.details["residual_variance"] < 0.01 and single.details["flag"] is None
    assert len(mirrored.sources) == 2 and off(mirrored, pair) < 5
    assert eye.details["flag"] == "eye" and eye.areas()[0] == [("eyes", 1.0)]
    ica.save(tmp_path / "a-ica.fif")
    assert command("components", tmp_path / "a-ica.fif", "--out", tmp_path / "out").exit_code == 0
    assert "Component 2" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert qf.read_result(tmp_path / "out" / f"component-{order[2]:03}").details["flag"] == "eye"


def test_what_is_no_fitted_ica_is_refused():
    with pytest.raises(qf.InputError, match="not been fitted"):
        qf.localize_components(mne.preprocessing.ICA(3))
    with pytest.raises(qf.InputError, match="holds no ICA"):
        qf.localize_components(real("eeg/eeglab_data.set"))
