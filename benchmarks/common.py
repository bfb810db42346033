"""What the benchmarks share: the recordings, timing, and dipoles in real noise in a sphere."""

import os
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass

import mne
import numpy as np
from record import report
from scipy.optimize import linear_sum_assignment
from standard import DATA

import quietfield as qf
from quietfield.core.reuse import forget

AUDVIS = DATA / "vectorview" / "audvis_raw.fif"
CENTER = np.array([0.0, 0.0, 0.04])
BAD = ["MEG 2443", "EEG 053"]
N_TIMES = 60
SENSORS = {"grad": "203 gradiometers", "eeg": "59 electrodes", "eeg30": "30 electrodes"}

mne.set_log_level("ERROR")
warnings.simplefilter("ignore", qf.QuietfieldWarning)


def timed(function, repeats=3):
    """The median time of `repeats` calls, in seconds. No call reuses an earlier one's work."""
    times = []
    for _ in range(repeats):
        forget()
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_process(*arguments, env=None):
    """Run Python anew. Returns its time in seconds and its peak memory in MB."""
    # A forked child starts with its parent's peak, so a small process stands between.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", measure, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}))
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def spread(values, digits=1):
    """The median and the range."""
    return f"{np.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def in_turns(*functions, turns=3):
    """Each function's seconds in each turn. They alternate, so that a slow spell hits them all."""
    return np.transpose([[timed(each, 1) for each in functions] for _ in range(turns)])


def compare(what, ours, peer, name="MNE", memory=()):
    """Report both sides' seconds, each a number or one for each turn, and their peaks in MB."""
    ratios = np.atleast_1d(np.divide(peer, ours))
    row = {
        "task": what,
        "quietfield (s)": _seconds(np.median(ours)),
        f"{name} (s)": _seconds(np.median(peer)),
        "times as fast": spread(ratios) if len(ratios) > 1 else ratios[0],
    }
    peaks = zip(("quietfield", name), memory, strict=False)
    report(f"Time beside {name}", row | {f"{who} (MB)": round(peak) for who, peak in peaks})


def cost(what, times=None, peak=None, smaller_peak=None):
    """Report a cost: a ratio of times (one, or one for each turn), and peak memories in MB."""
    row = {"case": what}
    if times is not None:
        row["ratio of times"] = spread(times, 2) if np.ndim(times) else float(times)
    if peak is not None:
        row["memory (MB)"] = round(peak)
    if smaller_peak is not None:
        row["memory for the smaller input (MB)"] = round(smaller_peak)
    report("Scaling and memory", row)


def growth(what, small, large):
    """The cost of a larger input. Each of the two has its seconds and its peak memory."""
    cost(what, large[0] / small[0], large[1], small[1])


def _seconds(value):
    return f"{value:.{2 if value < 1 else 1}f}"


def sensors(kind):
    return SENSORS.get(kind, kind)


def percent(flags, digits=0):
    """The mean of truth values or shares, as text."""
    return f"{100 * np.mean(flags):.{digits}f}" if np.size(flags) else "–"


def out_of(flags):
    return f"{np.count_nonzero(flags)} of {np.size(flags)}"


def false_alarm_rate(p_values):
    """The cells for studies with no true effect."""
    return {"studies": len(p_values), "p ≤ 0.05 (%)": percent(np.less_equal(p_values, 0.05), 1)}


def point(position):
    """A position in metres, as text in mm."""
    return "({:z.0f}, {:z.0f}, {:z.0f})".format(*1e3 * position).replace("-", "−")


def forward(info, sphere, points=None, spacing=5.0):
    """MNE's forward solution on its own grid, or at the given points."""
    pos = (
        spacing if points is None else {"rr": points, "nn": np.tile([0.0, 0, 1], (len(points), 1))}
    )
    space = mne.setup_volume_source_space(
        pos=pos, sphere=sphere if points is None else None, exclude=2.0 * (points is None)
    )
    return mne.make_forward_solution(info, None, space, sphere)


def gabor_courses(rng, count, sfreq, delays=0.0):
    """With `delays`, in seconds, one course and its later copies."""
    since = np.arange(N_TIMES) / sfreq - rng.uniform(0.025, 0.075, (count, 1))
    since = since - np.reshape(delays, (-1, 1))
    courses = np.exp(-0.5 * (since / rng.uniform(0.008, 0.02, (count, 1))) ** 2)
    courses *= np.cos(2 * np.pi * (rng.uniform(5, 30, (count, 1)) * since + rng.random((count, 1))))
    return courses / np.abs(courses).max(axis=1, keepdims=True)


def evenly(info, count):
    """That many of the electrodes, each as far as can be from those before it."""
    places = np.array([channel["loc"][:3] for channel in info["chs"]])
    chosen = [int(np.argmax(places[:, 2]))]
    while len(chosen) < count:
        apart = np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1)
        chosen.append(int(np.argmax(apart)))
    return sorted(chosen)


@dataclass(eq=False)
class RealNoise:
    """Real noise. Methods estimate it from the first half, and problems use the second half."""

    learn: mne.io.BaseRaw
    test: np.ndarray
    sphere: mne.bem.ConductorModel

    @classmethod
    def load(cls, kind="grad", lowpass=None):
        """`kind` is a type of sensor, or such as `eeg30` for 30 of the electrodes."""
        sensors = kind.rstrip("0123456789")
        raw = mne.io.read_raw_fif(AUDVIS).pick(sensors, exclude=BAD).del_proj()
        raw = (
            raw if kind == sensors else raw.pick(evenly(raw.info, int(kind.removeprefix(sensors))))
        )
        raw.load_data().filter(1.0, lowpass)
        sphere = mne.make_sphere_model(CENTER, 0.09)
        if "eeg" in raw:
            raw.set_eeg_reference(projection=True).apply_proj()
            sphere = mne.make_sphere_model("auto", "auto", raw.info)
        half = raw.n_times // 2
        return cls(raw.copy().crop(0, raw.times[half - 1]), raw.get_data(start=half), sphere)

    def noise(self, rng):
        start = rng.integers(self.test.shape[1] - N_TIMES)
        return self.test[:, start : start + N_TIMES]

    def evoked(self, data):
        return mne.EvokedArray(data, self.learn.info, nave=1)

    def problem(self, seed, snr):
        """The evoked data and the true positions. One seed is one problem at every SNR."""
        rng = np.random.default_rng(seed)
        while True:
            directions = rng.standard_normal((3, 3))
            directions[:, 2] = np.abs(directions[:, 2])
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            points = self.sphere["r0"] + directions * rng.uniform(0.05, 0.07, (3, 1))
            if np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1).min() >= 0.03:
                break
        orientations = np.cross(directions, rng.standard_normal((3, 3)))
        orientations /= np.linalg.norm(orientations, axis=1, keepdims=True)
        courses = gabor_courses(rng, 3, self.learn.info["sfreq"])
        gain = forward(self.learn.info, self.sphere, points)["sol"]["data"].reshape(-1, 3, 3)
        signal = np.einsum("cdx,dx,dt->ct", gain, orientations, courses)
        if "eeg" in self.learn:
            signal -= signal.mean(axis=0)
        noise = self.noise(rng)
        return self.evoked(
            noise + signal * snr * np.linalg.norm(noise) / np.linalg.norm(signal)
        ), points


def matched(found, truth):
    """Indices into both after the best matching, and the distances in mm."""
    distances = 1e3 * np.linalg.norm(np.reshape(found, (-1, 1, 3)) - truth, axis=2)
    ours, theirs = linear_sum_assignment(distances)
    return ours, theirs, distances[ours, theirs]
