"""The default command as a whole process, beside a script that does the same with MNE."""

import tempfile
from pathlib import Path

import numpy as np
from common import AUDVIS, compare, in_process
from record import report

COMMAND = (
    "-m", "quietfield", "localize", AUDVIS, "--event", "1", "--event", "2", "--band", "1", "40",
    "--window", "70ms", "110ms", "--overwrite",
)  # fmt: skip
SCRIPT = f"""
import mne
mne.set_log_level("ERROR")
raw = mne.io.read_raw_fif({str(AUDVIS)!r}, preload=True)
events = mne.find_events(raw)
%s
epochs = mne.Epochs(raw.filter(1, 40), events, [1, 2], -0.2, 0.11, preload=True)
cov = mne.compute_covariance(epochs, tmax=0, method="auto")
forward = mne.make_forward_solution(epochs.info, trans, space, head)
print(mne.beamformer.rap_music(epochs.average().crop(0.07, 0.11), forward, cov, n_dipoles=2))
"""
MEG = """
raw.pick("meg", exclude=["MEG 2443"])
head, trans = mne.make_sphere_model((0, 0, 0.04), 0.09), None
space = mne.setup_volume_source_space(pos=5.0, sphere=head, exclude=2.0)
"""
EEG = f"""
raw.pick("eeg", exclude=["EEG 053"]).set_eeg_reference(projection=True)
head = mne.make_bem_solution(mne.read_bem_surfaces({str(AUDVIS.parent / "three-layer-bem.fif")!r}))
space = mne.setup_volume_source_space(pos=5.0, bem=head)
trans = {str(AUDVIS.parent / "audvis-trans.fif")!r}
"""
KINDS = {
    "MEG": (("--bad", "MEG 2443"), SCRIPT % MEG),
    "EEG": (("--bad", "EEG 053", "--channels", "eeg"), SCRIPT % EEG),
}


def _caches(folder):
    return {"NUMBA_CACHE_DIR": f"{folder}/kernels", "QUIETFIELD_CACHE": f"{folder}/heads"}


def command():
    """In turns, three times: the script, the command with empty caches, and the command again."""
    for kind, (flags, script) in KINDS.items():
        runs = []
        for _ in range(3):
            with tempfile.TemporaryDirectory() as folder:
                ours = (*COMMAND, *flags, "--out", Path(folder) / "result")
                each = (("-c", script), ours, ours)
                runs.append([in_process(*words, env=_caches(folder)) for words in each])
        (theirs, cold, warm), peaks = np.transpose(runs)
        their_peak, cold_peak, peak = np.median(peaks, axis=1)
        compare(f"the default command, {kind}", warm, theirs, memory=(peak, their_peak))
        compare(f"the same with empty caches, {kind}", cold, theirs, memory=(cold_peak, their_peak))


def first_run():
    with tempfile.TemporaryDirectory() as folder:
        demo = ("-m", "quietfield", "demo", "--overwrite", "--out", Path(folder) / "result")
        first, second = (in_process(*demo, env=_caches(folder))[0] for _ in range(2))
        report("`quietfield demo`", {"with empty caches (s)": first, "afterwards (s)": second})
