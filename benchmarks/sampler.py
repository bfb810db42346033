"""bayes beside sesameeg's default run: python benchmarks/sampler.py PYTHON_WITH_SESAMEEG

sesameeg 0.0.3 needs an environment of its own:
pip install sesameeg==0.0.3 "numpy<2.4" PyQt5 pyvista pyvistaqt nilearn
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
from common import N_TIMES, RealNoise, compare, forward, in_process, timed

import quietfield as qf

PEER = """
import sys, time, mne
from sesameeg.mne import prepare_sesame
solution, cov = mne.read_forward_solution(sys.argv[1]), mne.read_cov(sys.argv[2])
evoked = mne.read_evokeds(sys.argv[3])[0]
start = time.perf_counter()
prepare_sesame(solution, evoked, n_parts=100, noise_cov=cov).apply_sesame()
print(time.perf_counter() - start)
"""
OURS = """
import sys, mne, quietfield as qf
qf.localize(mne.read_evokeds(sys.argv[1])[0], (None, None), noise=qf.read_noise(sys.argv[2]),
            head=mne.make_sphere_model((0, 0, 0.04), 0.09))
"""

bench = RealNoise.load()
model, results = qf.fit_noise(bench.learn, "auto", N_TIMES), []


def ours(evoked):
    results.append(qf.localize(evoked, (None, None), noise=model, head=bench.sphere))


with tempfile.TemporaryDirectory() as name:
    files = [Path(name) / each for each in ("a-fwd.fif", "a-cov.fif", "a-ave.fif", "noise.npz")]
    forward(bench.learn.info, bench.sphere, spacing=7.0).save(files[0])
    mne.compute_raw_covariance(bench.learn).save(files[1])
    model.save(files[3])
    ours(bench.problem(0, 1.0)[0])
    own, theirs = [], []
    for seed, snr in enumerate((0.5, 1.0, 2.0, 1.0, 1.0)):
        evoked = bench.problem(seed, snr)[0]
        evoked.save(files[2], overwrite=True)
        own.append(timed(lambda e=evoked: ours(e), 1))
        environment = os.environ | {"QT_QPA_PLATFORM": "offscreen"}
        peer = subprocess.run(
            [sys.argv[1], "-c", PEER, *files[:3]],
            capture_output=True,
            text=True,
            env=environment,
        )
        if peer.returncode:
            sys.exit(peer.stderr)
        theirs.append(float(peer.stdout.split()[-1]))
        compare(
            f"SNR {snr}, R-hat {results[-1].posterior.r_hat:.2f}", own[-1], theirs[-1], "sesameeg"
        )
    compare("median", np.median(own), np.median(theirs), "sesameeg")
    print(f"bayes, with its calibration: {in_process('-c', OURS, *files[2:])[1]:.0f} MB")
