"""What the answer rests on: eigenvalues, the count, the chains and the noise model."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from quietfield.methods.champagne import Learned
from quietfield.report.style import Sheet, color
from quietfield.results.findings import Findings


def plot_evidence(sheet: Sheet, result: Findings) -> Figure:
    noise = result._run.noise_model
    estimated = result._run.settings.n_sources is None
    wanted: dict[Callable[[Axes, Findings], None], object] = {
        _eigenvalues: result.eigenvalues is not None,
        _counts: result.posterior and result._converged and estimated,
        _chains: result.posterior,
        _track: result.track,
        _test: result._details.test,
        _cost: isinstance(result._details, Learned),
        _noise_models: len(noise.scores) > 1,
        _whiteness: noise.whiteness,
    }
    drawers = [draw for draw, there in wanted.items() if there] or [_eigenvalues]
    all_axes = sheet.panels(len(drawers), 3, 2.8)
    for draw, axes in zip(drawers, all_axes, strict=True):
        draw(axes, result)
    return sheet.figures[0]


def _eigenvalues(axes: Axes, result: Findings) -> None:
    values = np.zeros(0) if result.eigenvalues is None else result.eigenvalues[:30]
    values = values[values > 1e-9 * values.max(initial=0)]
    axes.plot(
        np.arange(1, len(values) + 1), 10 * np.log10(values), "o", color=color(1), markersize=4
    )
    label = "cumulant (dB)" if result.method == "ufo-music" else "power over noise (dB)"
    axes.set(title="Eigenvalues", xlabel="component (number)", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _counts(axes: Axes, result: Findings) -> None:
    assert result.posterior is not None
    chances = result.posterior.count_probabilities
    axes.bar(np.arange(len(chances)), chances, color=color(1))
    axes.set(
        title="How many sources",
        xlabel="sources (number)",
        ylabel="probability (0 to 1)",
        ylim=(0, 1.02),
    )
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))


def _chains(axes: Axes, result: Findings) -> None:
    assert result.posterior is not None
    traces = result.posterior.log_likelihood
    for index, trace in enumerate(traces - traces.max()):
        axes.plot(trace, color=color(index), linewidth=0.4, alpha=0.7)
    title = f"Chains: R-hat {min(result.posterior.r_hat, 99):.2f}, ESS {result.posterior.ess:.0f}"
    axes.set(title=title, xlabel="draw (number)", ylabel="log-likelihood (natural log)")
    axes.set_ylim(min(axes.get_ylim()[0], -5), 1)


def _track(axes: Axes, result: Findings) -> None:
    assert result.track is not None
    axes.plot(result.times * 1e3, 100 * result.track.gof, ".-", color=color(1))
    axes.set(
        title="Each sample's dipole",
        xlabel="time (ms)",
        ylabel="goodness of fit (%)",
        ylim=(0, 101),
    )


def _test(axes: Axes, result: Findings) -> None:
    test = result._details.test
    assert test is not None
    axes.stairs(*np.histogram(test.null, 20), fill=True, color="0.7")
    axes.axvline(test.threshold, color="0.2", linestyle="--", linewidth=0.8)
    for index, value in enumerate(test.statistics):
        axes.axvline(value, color=color(index))
    if 0 < 20 * test.threshold < max(test.statistics, default=0):
        axes.set(xscale="log", xlim=(test.threshold / 10, 2 * max(test.statistics)))
    axes.set(
        title="Sources against noise alone",
        xlabel="largest statistic (dashed: threshold)",
        ylabel="draws of noise (number)",
    )


def _cost(axes: Axes, result: Findings) -> None:
    assert isinstance(result._details, Learned)
    cost = np.array(result._details.cost)
    axes.plot(np.arange(1, len(cost) + 1), (cost - cost[-1]) / (np.ptp(cost) or 1), color=color(1))
    axes.set(
        title=f"Learning: {result._details.points[-1]} points left",
        xlabel="iteration (number)",
        ylabel="cost above its last (0 to 1)",
    )


def _noise_models(axes: Axes, result: Findings) -> None:
    noise = result._run.noise_model
    scores = {name: score for name, score in noise.scores.items() if score is not None}
    gains = np.array(list(scores.values())) - min(scores.values())
    shades = [color(0) if name == noise.name else "0.7" for name in scores]
    names = [f"{name} {gain:.2f}" for name, gain in zip(scores, gains, strict=True)]
    axes.bar_label(axes.barh(range(len(names)), gains, color=shades), names, padding=2, fontsize=8)
    axes.set_yticks([])
    axes.set(
        title="Noise models, held out",
        xlabel="log-likelihood gain (per sample)",
        xlim=(0, 1.9 * gains.max() + 0.01),
    )


def _whiteness(axes: Axes, result: Findings) -> None:
    check = result._run.noise_model.whiteness
    assert check is not None
    axes.axhline(0, color="0.8", linewidth=0.8)
    lags = np.arange(1, len(check.temporal) + 1) * 1e3 / result._run.settings.sfreq_hz
    axes.plot(lags, check.temporal, ".-", color=color(1))
    axes.set(
        title=f"Whiteness: χ²/dof {check.chi2:.2f}",
        xlabel="lag (ms)",
        ylabel="correlation left (−1 to 1)",
        ylim=(-1, 1),
    )
    text = f"in space: {check.spatial:.3f}\nby chance: {check.chance:.3f}"
    axes.text(0.97, 0.04, text, transform=axes.transAxes, ha="right", fontsize=9)
