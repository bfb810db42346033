"""The time that bayes takes, beside sesameeg's default run.

sesameeg 0.0.3 needs an environment of its own, whose Python SESAMEEG_PYTHON names:
pip install sesameeg==0.0.3 "numpy<2.4" PyQt5 pyvista pyvistaqt nilearn
"""

import tempfile
from pathlib import Path

import mne
from common import N_TIMES, RealNoise, compare, forward, in_process, timed
from peers import run_sesameeg
from record import saving_figures

import quietfield as qf

OURS = """
import sys, mne, quietfield as qf
qf.localize(mne.read_evokeds(sys.argv[1])[0], (None, None), noise=qf.read_noise(sys.argv[2]),
            head=mne.make_sphere_model((0, 0, 0.04), 0.09))
"""

bench = RealNoise.load()
model, results = qf.fit_noise(bench.learn, "auto", N_TIMES), []


def ours(evoked):
    results.append(qf.localize(evoked, (None, None), noise=model, head=bench.sphere))


with saving_figures(), tempfile.TemporaryDirectory() as name:
    files = [Path(name) / each for each in ("a-ave.fif", "noise.npz")]
    grid = forward(bench.learn.info, bench.sphere, spacing=7.0)
    cov = mne.compute_raw_covariance(bench.learn)
    model.save(files[1])
    ours(bench.problem(0, 1.0)[0])
    own, theirs = [], []
    for seed, snr in enumerate((0.5, 1.0, 2.0, 1.0, 1.0)):
        evoked = bench.problem(seed, snr)[0]
        evoked.save(files[0], overwrite=True)
        own.append(timed(lambda e=evoked: ours(e), 1))
        theirs.append(run_sesameeg(grid, evoked, cov)[1])
        print(f"SNR {snr}: R-hat {results[-1].posterior.r_hat:.2f}", flush=True)
    peak = in_process("-c", OURS, *files)[1]
    compare("`bayes` on three dipoles, five problems", own, theirs, "sesameeg", [peak])
