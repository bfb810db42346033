"""What the answer rests on: eigenvalues, the count, the chains and the noise model."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from quietfield.methods.linear.champagne import Learned
from quietfield.report.chart import logarithmic
from quietfield.report.plate import Chart
from quietfield.report.style import DARK, GREY, LIGHT, color
from quietfield.results.findings import Findings


def evidence(result: Findings) -> list[Chart]:
    noise = result._run.noise_model
    estimated = result._run.settings.n_sources is None
    wanted: dict[Callable[[Findings, Axes], None], object] = {
        _eigenvalues: result.eigenvalues is not None,
        _counts: result.posterior and result._converged and estimated,
        _chains: result.posterior,
        _track: result.track,
        _test: result._details.test,
        _cost: isinstance(result._details, Learned),
        _noise_models: len(noise.scores) > 1,
        _whiteness: noise.whiteness,
    }
    shown = [draw for draw, there in wanted.items() if there] or [_eigenvalues]
    return [partial(draw, result) for draw in shown]


def _eigenvalues(result: Findings, axes: Axes) -> None:
    values = np.zeros(0) if result.eigenvalues is None else result.eigenvalues[:30]
    values = values[values > 1e-9 * values.max(initial=0)]
    numbers = np.arange(1, len(values) + 1)
    axes.plot(numbers, 10 * np.log10(values), "o", color=color(1), markersize=4)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    label = "cumulant (dB)" if result.method == "ufo-music" else "power over noise (dB)"
    axes.set(title="Eigenvalues", xlabel="component (number)", ylabel=label)


def _counts(result: Findings, axes: Axes) -> None:
    assert result.posterior is not None
    chances = result.posterior.count_probabilities
    axes.bar(np.arange(len(chances)), chances, color=color(1))
    axes.locator_params("x", integer=True, nbins=10)
    beside = " beside the sites" * any(source.site is not None for source in result.sources)
    axes.set(title=f"How many sources{beside}", ylim=(0, 1.02))
    axes.set(xlabel="sources (number)", ylabel="probability (0 to 1)")


def _chains(result: Findings, axes: Axes) -> None:
    posterior = result.posterior
    assert posterior is not None
    traces = posterior.log_likelihood - posterior.log_likelihood.max()
    for index, trace in enumerate(traces):
        axes.plot(trace, color=color(index), linewidth=0.4, alpha=0.7)
    axes.set_title(f"MCMC chains: R-hat {min(posterior.r_hat, 99):.3f}, ESS {posterior.ess:.0f}")
    axes.set_ylim(1.05 * traces[np.isfinite(traces)].min(initial=-5), 1)
    axes.set(xlabel="draw (number)", ylabel="log-likelihood (best = 0)")


def _track(result: Findings, axes: Axes) -> None:
    assert result.track is not None
    axes.plot(result.times * 1e3, 100 * result.track.gof, ".-", color=color(1))
    axes.set(title="Each sample's dipole", ylim=(0, 101))
    axes.set(xlabel="time (ms)", ylabel="goodness of fit (%)")


def _test(result: Findings, axes: Axes) -> None:
    test = result._details.test
    assert test is not None
    axes.stairs(*np.histogram(test.null, 20), fill=True, color=GREY)
    axes.axvline(test.threshold, color=DARK, linestyle="--", linewidth=0.8)
    for index, value in enumerate(test.statistics):
        axes.axvline(value, color=color(index))
    if 0 < 20 * test.threshold < max(test.statistics, default=0):
        axes.set_xlim(test.threshold / 10, 2 * max(test.statistics))
        logarithmic(axes, "x")
    axes.set_title("The sources (lines) against noise alone (grey)")
    axes.set(xlabel="largest statistic (dashed: threshold)", ylabel="draws of noise (number)")


def _cost(result: Findings, axes: Axes) -> None:
    assert isinstance(result._details, Learned)
    cost = np.array(result._details.cost)
    axes.plot(np.arange(1, len(cost) + 1), (cost - cost[-1]) / (np.ptp(cost) or 1), color=color(1))
    axes.set_title(f"Convergence: {result._details.points[-1]} grid points stay active")
    axes.set(xlabel="iteration (number)", ylabel="remaining cost (0 to 1)")


def _noise_models(result: Findings, axes: Axes) -> None:
    noise = result._run.noise_model
    scores = {name: score for name, score in noise.scores.items() if score is not None}
    gains = {name: score - min(scores.values()) for name, score in scores.items()}
    for row, (name, gain) in enumerate(gains.items()):
        axes.barh(row, gain, color=color(0) if name == noise.name else GREY)
        axes.text(gain, row, f"\N{NO-BREAK SPACE}{name} {gain:.2f}", va="center", fontsize="small")
    axes.set(xlim=(0, 1.9 * max(gains.values(), default=0) + 0.01), yticks=[])
    axes.set(
        title="Noise models on held-out data (orange: used)",
        xlabel="log-likelihood gain (per sample)",
    )


def _whiteness(result: Findings, axes: Axes) -> None:
    check = result._run.noise_model.whiteness
    assert check is not None
    lags = np.arange(1, len(check.temporal) + 1) * 1e3 / result._run.settings.sfreq_hz
    axes.axhline(0, color=LIGHT, linewidth=0.8)
    axes.plot(lags, check.temporal, ".-", color=color(1))
    note = (
        f"correlation between channels: {check.spatial:.3f}\nexpected by chance: {check.chance:.3f}"
    )
    axes.text(0.97, 0.04, note, transform=axes.transAxes, ha="right", fontsize="small")
    axes.set(title=f"Noise after whitening: χ²/dof {check.chi2:.2f}", ylim=(-1, 1))
    axes.set(xlabel="lag (ms)", ylabel="autocorrelation (−1 to 1)")
