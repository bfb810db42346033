"""Time and memory of rhythms, dics and champagne beside MNE: 306 channels, lead field included."""

import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
from common import AUDVIS, compare, forward, growth, in_process, timed
from record import report
from rhythms import BAND, PULSE_WINDOW, SPHERE, WINDOW, Trials, locate, mne_dics, mne_gamma_map

import quietfield as qf

DICS = ("--method", "dics", "--band", *BAND)
CHAMPAGNE = ("--method", "champagne", "--window", "50ms", "150ms")
SHARED = ("--origin-mm", 0, 0, 40, "--no-report", "--overwrite")
MESHES = ("ico5", "ico4")  # ours, with 20,484 vertices, and one with a quarter of them


def _longer(what, recordings, arguments):
    """The command on each recording, from its file: a short one, then one ten times longer."""
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for recording in recordings:
            raw = isinstance(recording, mne.io.BaseRaw)
            file, out = Path(folder) / ("a_raw.fif" if raw else "a-epo.fif"), Path(folder) / "out"
            recording.save(file, overwrite=True)
            words = (file, *arguments(recording), *SHARED, "--out", out)
            costs.append(in_process("-m", "quietfield", "localize", *words))
    growth(f"the command with {what}, on 240 s against 24 s", *costs)


def _continuous(trials, make, repeats):
    """One problem's trials end to end, each repeat with fresh sensor noise."""
    epochs, rng = make(0)[0], np.random.default_rng(0)
    data = np.tile(np.hstack(epochs.get_data()), repeats)
    data += 0.1 * data.std(axis=1, keepdims=True) * rng.standard_normal(data.shape)
    onsets = (np.arange(repeats * len(epochs)) * len(trials.times)) / epochs.info["sfreq"]
    marks = mne.Annotations(onsets - trials.times[0], 0, "go")
    return mne.io.RawArray(data, epochs.info).set_annotations(marks)


def _beside(what, epochs, ours, theirs, repeats):
    ours()
    peer = timed(lambda: theirs(epochs, forward(epochs.info, SPHERE)), repeats)
    compare(what, timed(ours, 5), peer)


def dics():
    trials = Trials.load("meg", exclude=())
    epochs = trials.burst(0)[0]
    _beside("`dics`", epochs, lambda: locate(epochs, WINDOW, qf.Dics(band=BAND)), mne_dics, 3)

    def halves(raw):
        middle, end = raw.times[-1] / 2, raw.times[-1]
        return (
            *DICS,
            "--noise-window",
            "0s",
            f"{middle - 0.1}s",
            "--window",
            f"{middle}s",
            f"{end}s",
        )

    _longer("`dics`", (_continuous(trials, trials.burst, n) for n in (1, 10)), halves)


def champagne():
    trials = Trials.load("meg", exclude=())
    epochs = trials.lockstep(0)[0]
    _beside(
        "`champagne`", epochs, lambda: locate(epochs, PULSE_WINDOW, "champagne"), mne_gamma_map, 1
    )
    recordings = (_continuous(trials, trials.lockstep, n) for n in (1, 10))
    _longer("`champagne`", recordings, lambda _: (*CHAMPAGNE, "--event", "go"))


def _long_recording(path, minutes):
    """The sample recording's MEG again and again, each time with a shifted copy and with noise."""
    raw, rng = mne.io.read_raw_fif(AUDVIS).pick("meg").del_proj(), np.random.default_rng(0)
    piece = raw.load_data().filter(1, None).get_data()
    count = round(60 * minutes * raw.info["sfreq"])
    data, sizes = np.empty((len(piece), count)), 0.1 * piece.std(axis=1, keepdims=True)
    for start in range(0, count, piece.shape[1]):
        own = data[:, start : start + piece.shape[1]]
        own[:] = (piece + np.roll(piece, rng.integers(piece.shape[1]), 1))[:, : own.shape[1]]
        own += sizes * rng.standard_normal(own.shape, np.float32)
    raw.info["bads"] = []
    mne.io.RawArray(data, raw.info).save(path, overwrite=True)


def ours(path):
    found = qf.rhythms(mne.io.read_raw_fif(path))
    found.spectrum()
    found.connectivity("wpli", "alpha")
    return found


def theirs(path, mesh):
    """The usual script: a minimum norm on that mesh, a signal for each label, then measures.

    It is given the template's source space, the labels and the transform, which it does not time.
    """
    from mne_connectivity import spectral_connectivity_epochs

    raw, folder = mne.io.read_raw_fif(path), Path(path).parent
    space, trans = mne.read_source_spaces(folder / f"{mesh}-src.fif"), folder / "a-trans.fif"
    painted = np.load(folder / "painted.npy").reshape(2, -1)
    labels = [
        mne.Label(np.flatnonzero(own == area), hemi=side, subject="fsaverage")
        for side, own in zip(("lh", "rh"), painted, strict=True)
        for area in np.unique(own[own >= 0])
        if np.sum(own == area) > np.sum(painted == area) / 2
    ]
    sphere = mne.make_sphere_model("auto", None, raw.info)
    solution = mne.make_forward_solution(raw.info, trans, space, sphere)
    inverse = mne.minimum_norm.make_inverse_operator(
        raw.info, solution, mne.make_ad_hoc_cov(raw.info)
    )
    epochs = mne.make_fixed_length_epochs(raw, 4.0)
    estimates = mne.minimum_norm.apply_inverse_epochs(
        epochs, inverse, 1 / 9, "dSPM", pick_ori="normal", return_generator=True
    )
    signals = np.array(
        mne.extract_label_time_course(estimates, labels, inverse["src"], "mean_flip")
    )
    rate = raw.info["sfreq"]
    mne.time_frequency.psd_array_welch(signals, rate, 1, 45, round(2 * rate), round(rate))
    spectral_connectivity_epochs(signals, method="wpli", sfreq=rate, fmin=8, fmax=13, faverage=True)


def _for_theirs(path, found):
    """What the MNE script reads: the template's source spaces, our areas and our transform."""
    from quietfield.anatomy.cortex import source_spaces, write_template
    from quietfield.anatomy.spaces import from_head

    write_template(subject := path.parent / "fsaverage")
    for side in ("lh", "rh"):
        (subject / "surf" / f"{side}.sphere.reg").rename(subject / "surf" / f"{side}.sphere")
    for mesh in MESHES:
        source_spaces(subject, mesh).save(path.parent / f"{mesh}-src.fif")
    np.save(path.parent / "painted.npy", found._areas.painted)
    raw = mne.io.read_raw_fif(path).crop(0, 1)
    frames = qf.localize(raw, (0.5, 0.6), "music", noise=(0, 0.4), spacing=0.02).frames
    mne.transforms.Transform("head", "mri", from_head(frames, "mni")).save(
        path.parent / "a-trans.fif"
    )


def rhythms(minutes=5.0):
    """Spectra and a wPLI matrix from a file. Only the memory includes the imports."""

    def alone(function):
        code = "import sys; sys.path.insert(0, sys.argv[1]); import speed_rhythms as s; "
        return in_process("-c", code + f"s.{function}(sys.argv[2])", Path(__file__).parent, path)[1]

    with tempfile.TemporaryDirectory() as folder:
        _long_recording(path := Path(folder) / "a_raw.fif", minutes)
        _for_theirs(path, found := ours(path))
        seconds, peak = timed(lambda: ours(path)), alone("ours")
        for mesh in MESHES:
            peer = timed(lambda mesh=mesh: theirs(path, mesh), 1)
            what = f"spectra and wPLI of {minutes:g} min, against MNE on {mesh}"
            compare(what, seconds, peer, memory=[peak])
        tests = [timed(lambda kind=kind: found.bundles(kind), 1) for kind in ("wpli", "envelope")]
        report(
            "Time that the test of edges adds", {"`wpli` (s)": tests[0], "`envelope` (s)": tests[1]}
        )
        _long_recording(path, 10 * minutes)
        longer = timed(lambda: ours(path), 1), alone("ours")
        growth("ten times the recording", (seconds, peak), longer)


if __name__ == "__main__":
    rhythms(*map(float, sys.argv[1:]))
