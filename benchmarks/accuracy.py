"""Three dipoles in an exact sphere with real noise: quietfield beside MNE's RAP- and TRAP-MUSIC."""

import argparse
from functools import cache, partial

import mne
import numpy as np
from common import N_TIMES, RealNoise, forward, matched, percent, sensors
from record import report, saving_figures
from subjects import kept

import quietfield as qf
from quietfield.base.arrays import digest

METHODS = ("bayes", "dipole-fit")
HOLDS = "95 % region contains the source (%)"


def covered(result, truth):
    ours, theirs, _ = matched(result.positions(), truth)
    apart = result.positions()[ours] - truth[theirs]
    return [
        d @ np.linalg.solve(result.sources[i].covariance, d) <= 7.815
        for i, d in zip(ours, apart, strict=True)
    ]


def coverage(pairs):
    return percent([each for result, truth in pairs for each in covered(result, truth)])


def peer_errors(bench, problems):
    """MNE takes hours, so its answers are cached."""
    grid = cache(partial(forward, bench.learn.info, bench.sphere))
    cov = mne.compute_raw_covariance(bench.learn)

    def fit(function, evoked):
        key = digest(evoked.data.astype(np.float32))[:20]
        return kept(
            f"sphere-{function.__name__}-{mne.__version__}-{key}",
            lambda: [d.pos[0] for d in function(evoked, grid(), cov, n_dipoles=3)],
        )

    for function in (mne.beamformer.rap_music, mne.beamformer.trap_music):
        errors = [matched(fit(function, evoked), truth)[2].mean() for evoked, truth in problems]
        yield function.__name__, np.median(errors)


def run(kind, arguments):
    bench = RealNoise.load(kind, arguments.lowpass)
    model = qf.fit_noise(bench.learn, arguments.noise_model, N_TIMES)
    print(f"\n{kind}, noise model {model.name}, {arguments.problems} problems")

    def localize(evoked, method, n_sources=None):
        return qf.localize(
            evoked,
            (None, None),
            method,
            noise=model,
            head=bench.sphere,
            n_sources=n_sources,
            exact_head=arguments.exact_head,
        )

    for snr in arguments.snr:
        problems = [bench.problem(arguments.seed + i, snr) for i in range(arguments.problems)]
        first = {"sensors": sensors(kind), "SNR": f"{snr:g}", "problems": len(problems)}
        if arguments.peers:
            errors = {f"`{name}`": error for name, error in peer_errors(bench, problems)}
            report("Median error of MNE's methods (mm), told the number of sources", first | errors)
        for method in arguments.methods:
            told = [(localize(evoked, method, 3), truth) for evoked, truth in problems]
            errors = [matched(result.positions(), truth)[2].mean() for result, truth in told]
            row = first | {"median error (mm)": np.median(errors), HOLDS: coverage(told)}
            report(f"`{method}`, told the number of sources", row)
            if arguments.told_only:
                continue
            free = [(localize(evoked, method), truth) for evoked, truth in problems]
            counts = np.array([len(result.sources) for result, _ in free])
            stuck = [bool(r.posterior and not r.posterior.converged) for r, _ in told + free]
            row = {
                "finds three (%)": percent(counts == 3),
                "finds more (%)": percent(counts > 3),
                HOLDS: coverage(free),
                "not converged, told or not (%)": percent(stuck),
            }
            report(f"`{method}`, not told the number of sources", first | row)
    windows = [
        bench.test[:, at : at + N_TIMES] for at in range(0, bench.test.shape[1] - N_TIMES, N_TIMES)
    ]
    for method in () if arguments.told_only else arguments.methods:
        alarms = [bool(localize(bench.evoked(w), method).sources) for w in windows]
        row = {"windows": len(windows), "source reported (%)": percent(alarms, 1)}
        report(f"`{method}` on noise alone", {"sensors": sensors(kind)} | row)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["grad", "eeg"])
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--snr", nargs="*", type=float, default=[0.5, 1.0, 2.0])
    parser.add_argument("--problems", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--exact-head", action="store_true")
    parser.add_argument("--told-only", action="store_true", help="only the errors")
    parser.add_argument("--lowpass", type=float)
    parser.add_argument("--noise-model", default="auto")
    parser.add_argument("--peers", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--only-peers", dest="methods", action="store_const", const=())
    options = parser.parse_args()
    with saving_figures():
        for each in options.kinds:
            run(each, options)
