"""Every noise model, fitted on the first half of a recording and scored on the second."""

import mne
from common import AUDVIS, DATA, N_TIMES

import quietfield as qf

MODELS = (
    "white",
    "diagonal",
    "spatial",
    "toeplitz",
    "kronecker",
    "multi-pair",
    "multi-toeplitz",
    "auto",
)

for path in (AUDVIS, DATA / "eeg" / "eeglab_data.set"):
    for lowpass in (None, 40):
        raw = mne.io.read_raw(path, preload=True)
        raw.info["bads"] = [name for name in ("MEG 2443", "EEG 053") if name in raw.ch_names]
        if lowpass:
            raw.filter(None, lowpass)
        middle = raw.times[-1] / 2
        first, second = raw.copy().crop(0, middle), raw.copy().crop(middle)
        print(f"\n{path.name}, {f'{lowpass} Hz low-pass' if lowpass else 'unfiltered'}")
        models = {name: qf.fit_noise(first, name, N_TIMES) for name in MODELS}
        scores = {name: model.score(second) for name, model in models.items()}
        for name, model in models.items():
            print(
                f"{name:15} {scores[name] - max(scores.values()):7.3f} nats from the best   "
                f"χ² {model.whiteness(second).chi2:5.2f}   {model.name * (name == 'auto')}"
            )
