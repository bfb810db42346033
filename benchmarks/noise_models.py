"""Every noise model, fitted on the first half of a recording and scored on the second."""

import mne
from common import AUDVIS, DATA, N_TIMES
from record import report, saving_figures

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

RECORDINGS = {"MNE's sample": AUDVIS, "EEGLAB's sample": DATA / "eeg" / "eeglab_data.set"}


def scored(path, lowpass):
    """Each model's log-likelihood below the best model's, and its χ², as text."""
    raw = mne.io.read_raw(path, preload=True)
    raw.info["bads"] = [name for name in ("MEG 2443", "EEG 053") if name in raw.ch_names]
    if lowpass:
        raw.filter(None, lowpass)
    middle = raw.times[-1] / 2
    first, second = raw.copy().crop(0, middle), raw.copy().crop(middle)
    models = {name: qf.fit_noise(first, name, N_TIMES) for name in MODELS}
    print(f"{path.name}, low-pass {lowpass}: auto chooses {models['auto'].name}", flush=True)
    scores = {name: model.score(second) for name, model in models.items()}
    return {
        name: (f"{max(scores.values()) - scores[name]:.3f}", f"{model.whiteness(second).chi2:.2f}")
        for name, model in models.items()
    }


if __name__ == "__main__":
    with saving_figures():
        columns = {
            name + ", 40 Hz low-pass" * bool(lowpass): scored(path, lowpass)
            for name, path in RECORDINGS.items()
            for lowpass in (None, 40)
        }
        titles = "Log-likelihood below the best model's, per value", "χ² per degree of freedom"
        for index, title in enumerate(titles):
            rows = [
                {"model": f"`{model}`"} | {name: own[model][index] for name, own in columns.items()}
                for model in MODELS
            ]
            report(title, *rows)
