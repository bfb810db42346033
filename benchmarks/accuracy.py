"""Location error, count, coverage and false alarms on real noise, beside MNE's MUSIC."""

import argparse

import mne
import numpy as np
from common import N_TIMES, RealNoise, forward, matched

import quietfield as qf

METHODS = ("bayes", "dipole-fit")


def covered(result, truth):
    ours, theirs, _ = matched(result.positions(), truth)
    apart = result.positions()[ours] - truth[theirs]
    return [
        d @ np.linalg.solve(result.sources[i].covariance, d) <= 7.815
        for i, d in zip(ours, apart, strict=True)
    ]


def peer_errors(bench, problems):
    grid, cov = forward(bench.learn.info, bench.sphere), mne.compute_raw_covariance(bench.learn)
    for function in (mne.beamformer.rap_music, mne.beamformer.trap_music):
        fits = [
            [d.pos[0] for d in function(evoked, grid, cov, n_dipoles=3)] for evoked, _ in problems
        ]
        errors = [
            matched(fit, truth)[2].mean() for fit, (_, truth) in zip(fits, problems, strict=True)
        ]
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
        for name, error in peer_errors(bench, problems) if arguments.peers else ():
            print(f"SNR {snr:3}  MNE {name:10} error {error:5.1f} mm", flush=True)
        for method in arguments.methods:
            told = [(localize(evoked, method, 3), truth) for evoked, truth in problems]
            error = np.median([matched(r.positions(), truth)[2].mean() for r, truth in told])
            if arguments.told_only:
                holds = np.mean([each for pair in told for each in covered(*pair)])
                print(
                    f"SNR {snr:3}  {method:14} error {error:5.1f} mm   coverage {holds:4.0%}",
                    flush=True,
                )
                continue
            free = [(localize(evoked, method), truth) for evoked, truth in problems]
            counts = np.bincount([len(r.sources) for r, _ in free], minlength=5) / len(free)
            cover = [np.mean([c for pair in runs for c in covered(*pair)]) for runs in (told, free)]
            stuck = np.mean(
                [bool(r.posterior and not r.posterior.converged) for r, _ in told + free]
            )
            print(
                f"SNR {snr:3}  {method:14} error {error:5.1f} mm   counts three {counts[3]:4.0%} "
                f"(more {counts[4:].sum():3.0%})   coverage told {cover[0]:4.0%}, not told "
                f"{cover[1]:4.0%}   not converged {stuck:3.0%}",
                flush=True,
            )
    windows = [
        bench.test[:, at : at + N_TIMES] for at in range(0, bench.test.shape[1] - N_TIMES, N_TIMES)
    ]
    for method in () if arguments.told_only else arguments.methods:
        alarms = np.mean([bool(localize(bench.evoked(w), method).sources) for w in windows])
        print(
            f"noise    {method:14} a source in {alarms:.1%} of {len(windows)} windows", flush=True
        )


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
    options = parser.parse_args()
    for each in options.kinds:
        run(each, options)
