"""Time and memory beside MNE, in one run. Name sections to run only those."""

import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
from common import (
    AUDVIS,
    CENTER,
    DATA,
    N_TIMES,
    RealNoise,
    compare,
    cost,
    forward,
    in_process,
    in_turns,
    timed,
)
from record import report, saving_figures
from speed_command import command, first_run
from speed_profile import profile
from speed_rates import rates, windows
from speed_rhythms import champagne, dics, rhythms
from speed_sharing import sharing
from speed_template import template

import quietfield as qf
from quietfield import simulate
from quietfield.base.compute import blocks, parallel_map
from quietfield.head.model import BLOCK_POINTS
from quietfield.simulate.arrays import array_of

COV = DATA / "vectorview" / "audvis-cov.fif"
AVERAGES = DATA / "vectorview" / "audvis-ave.fif.gz"
SPHERE = mne.make_sphere_model(CENTER, 0.09)
WINDOW = (0.07, 0.11)


def auditory():
    raw = mne.io.read_raw_fif(AUDVIS, preload=True)
    events = mne.find_events(raw)
    epochs = mne.Epochs(raw.pick("meg").filter(1, 40), events, [1, 2], -0.2, 0.2, preload=True)
    cov = mne.read_cov(COV)
    cov["bads"] = []
    return epochs, cov


def lead_field():
    epochs, cov = auditory()
    evoked = epochs.average()
    space = mne.setup_volume_source_space(pos=5.0, sphere=SPHERE, exclude=2.0)
    points = space[0]["rr"][space[0]["vertno"]]

    def ours():
        head = array_of(evoked.info, SPHERE)._head
        return parallel_map(lambda part: head.gain(points[part]), blocks(len(points), BLOCK_POINTS))

    def scan(spacing):
        options = {"noise": cov, "head": SPHERE, "n_sources": 2, "spacing": spacing}
        return lambda: qf.localize(evoked, WINDOW, "rap-music", **options)

    theirs = timed(lambda: mne.make_forward_solution(evoked.info, None, space, SPHERE))
    compare(f"the sphere's lead field at {len(points):,} points", timed(ours, 5), theirs)
    usual, fine = scan(0.005), scan(0.005 / 10 ** (1 / 3))
    more = len(fine().map.values) / len(usual().map.values)
    cost(f"`rap-music` with {more:.0f} times the grid points", timed(fine) / timed(usual, 5))


def methods():
    """Each of our calls computes its lead field. MNE's is timed apart, and added to its methods."""
    evoked, cov = mne.read_evokeds(AVERAGES, 1).pick("meg", exclude="bads"), mne.read_cov(COV)
    window, cropped = (0.06, 0.16), evoked.copy().crop(0.06, 0.16)
    solution = forward(evoked.info, SPHERE)

    def ours(method, **options):
        return lambda: qf.localize(evoked, window, method, noise=cov, head=SPHERE.copy(), **options)

    def lcmv():
        data_cov = mne.compute_covariance(mne.EpochsArray(cropped.data[None], cropped.info))
        filters = mne.beamformer.make_lcmv(
            evoked.info, solution, data_cov, noise_cov=cov, pick_ori="max-power", reduce_rank=True
        )
        return mne.beamformer.apply_lcmv(cropped, filters)

    def minimum_norm():
        inverse = mne.minimum_norm.make_inverse_operator(evoked.info, solution, cov)
        return mne.minimum_norm.apply_inverse(cropped, inverse, method="dSPM")

    (field,) = in_turns(lambda: forward(evoked.info, SPHERE))
    for method, options, theirs in (
        (
            "rap-music",
            {"n_sources": 2},
            lambda: mne.beamformer.rap_music(cropped, solution, cov, 2),
        ),
        ("lcmv", {}, lcmv),
        ("minimum-norm", {}, minimum_norm),
        ("moving-dipole", {}, lambda: mne.fit_dipole(cropped, cov, SPHERE)),
    ):
        own = ours(method, **options)
        own()
        turns = np.transpose([[timed(own, 5), timed(theirs, 1)] for _ in field])
        compare(f"`{method}`", turns[0], turns[1] + field * (method != "moving-dipole"))


def noise():
    raw = mne.io.read_raw_fif(AUDVIS, preload=True).pick("meg")
    baseline = mne.EpochsArray(raw.get_data(stop=200)[None], raw.info, baseline=(None, None))
    qf.fit_noise(raw, "auto", N_TIMES)
    theirs = timed(lambda: mne.compute_covariance(baseline), 9)
    compare(
        "`toeplitz` from 200 samples",
        timed(lambda: qf.fit_noise(baseline, "toeplitz", N_TIMES), 9),
        theirs,
    )
    epochs = mne.make_fixed_length_epochs(raw, 0.2, preload=True)[:60].apply_baseline((None, None))
    theirs = timed(lambda: mne.compute_covariance(epochs, method="auto"), 1)
    compare(
        "`auto` from 60 epochs of 120 samples",
        timed(lambda: qf.fit_noise(epochs, "auto", N_TIMES)),
        theirs,
    )

    fit = (
        "import sys, mne, quietfield as qf; qf.fit_noise(mne.io.read_raw(sys.argv[1]), 'auto', "
        "int(sys.argv[2]))"
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{n}_raw.fif" for n in (1, 10)]
        raw.save(paths[0])
        mne.concatenate_raws([raw.copy() for _ in range(10)]).save(paths[1])
        times = [
            timed(lambda p=path: qf.fit_noise(mne.io.read_raw(p), "auto", N_TIMES), 1)
            for path in paths
        ]
        peaks = [in_process("-c", fit, path, N_TIMES)[1] for path in paths]
        cost(
            "`auto` from a file with 240 s of noise, against 24 s",
            times[1] / times[0],
            *peaks[::-1],
        )
        cost("the same for a window of 600 samples", peak=in_process("-c", fit, paths[1], 600)[1])


def dipoles():
    bench = RealNoise.load()
    model, cov = qf.fit_noise(bench.learn, "auto", N_TIMES), mne.compute_raw_covariance(bench.learn)
    solution, problems = (
        forward(bench.learn.info, bench.sphere),
        [bench.problem(seed, 1.0)[0] for seed in range(7)],
    )

    def ours(evoked):
        return qf.localize(
            evoked, (None, None), "dipole-fit", noise=model, head=bench.sphere, n_sources=3
        )

    ours(problems[0])
    own = np.median([timed(lambda e=each: ours(e)) for each in problems])
    theirs = np.median(
        [
            timed(lambda e=each: mne.beamformer.rap_music(e, solution, cov, 3), 1)
            for each in problems[:3]
        ]
    )
    compare("`dipole-fit`, against RAP-MUSIC without its lead field", own, theirs)


def long_window(method):
    """306 channels × 10,000 samples with two sparse sources."""
    info, rng = mne.io.read_info(AUDVIS), np.random.default_rng(0)
    info = mne.pick_info(info, mne.pick_types(info, meg=True))
    sources = [
        simulate.Dipole.fixed((x, 0, 0.07), (0, 1, 0), 2e-8 * rng.laplace(size=10_000))
        for x in (-0.05, 0.05)
    ]
    evoked = mne.EvokedArray(
        simulate.field(info, sources, SPHERE) + simulate.sensor_noise(info, 10_000), info
    )
    return lambda: qf.localize(
        evoked, (None, None), method, noise_model="white", head=SPHERE, n_sources=2
    )


def ufo():
    runs = [long_window(method) for method in ("ufo-music", "music")]
    fourth, second = ((run(), timed(run))[1] for run in runs)
    peak = in_process(
        "-c",
        "import speed; speed.long_window('ufo-music')()",
        env={"PYTHONPATH": str(Path(__file__).parent)},
    )[1]
    cost("`ufo-music` on 10,000 samples, against `music`", fourth / second, peak)


def filters():
    import tracemalloc

    epochs, cov = auditory()
    result = qf.localize(epochs, WINDOW, "lcmv", noise=cov, head=SPHERE, n_sources=2)
    raw = mne.io.read_raw_fif(AUDVIS)
    for copies in (1, 10):
        long = mne.concatenate_raws([raw.copy() for _ in range(copies)])
        tracemalloc.start()
        output = result.filters(result.map.positions[::500]).apply(long).nbytes
        besides = round((tracemalloc.get_traced_memory()[1] - output) / 1e6)
        row = {"output (MB)": round(output / 1e6), "other memory (MB)": besides}
        report("Applying spatial filters", {"recording (s)": copies * 24} | row)
        tracemalloc.stop()


if __name__ == "__main__":
    sections = (command, first_run, methods, lead_field, template, noise, dipoles, ufo, filters)
    sections += (rates, windows, sharing, dics, champagne, rhythms, profile)
    named = {each.__name__: each for each in sections}
    with saving_figures():
        for name in sys.argv[1:] or named:
            named[name]()
