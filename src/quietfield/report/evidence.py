"""What the answer rests on: eigenvalues, the count, the chains and the noise model."""

from collections.abc import Callable

import numpy as np

from quietfield.methods.champagne import Learned
from quietfield.report.chart import Bar, Chart, Line, Mark, Rule
from quietfield.report.style import DARK, GREY, LIGHT, color
from quietfield.results.findings import Findings


def evidence(result: Findings) -> list[Chart]:
    noise = result._run.noise_model
    estimated = result._run.settings.n_sources is None
    wanted: dict[Callable[[Findings], Chart], object] = {
        _eigenvalues: result.eigenvalues is not None,
        _counts: result.posterior and result._converged and estimated,
        _chains: result.posterior,
        _track: result.track,
        _test: result._details.test,
        _cost: isinstance(result._details, Learned),
        _noise_models: len(noise.scores) > 1,
        _whiteness: noise.whiteness,
    }
    return [make(result) for make, there in wanted.items() if there] or [_eigenvalues(result)]


def _eigenvalues(result: Findings) -> Chart:
    values = np.zeros(0) if result.eigenvalues is None else result.eigenvalues[:30]
    values = values[values > 1e-9 * values.max(initial=0)]
    dots = Line(np.arange(1, len(values) + 1), 10 * np.log10(values), color(1), "o")
    label = "cumulant (dB)" if result.method == "ufo-music" else "power over noise (dB)"
    return Chart("Eigenvalues", "component (number)", label, [dots], counts=True)


def _counts(result: Findings) -> Chart:
    assert result.posterior is not None
    chances = enumerate(result.posterior.count_probabilities)
    bars = [Bar((count - 0.4, count + 0.4), (0, chance), color(1)) for count, chance in chances]
    labels = "sources (number)", "probability (0 to 1)"
    return Chart("How many sources", *labels, bars, ylim=(0, 1.02), counts=True)


def _chains(result: Findings) -> Chart:
    assert result.posterior is not None
    traces = result.posterior.log_likelihood - result.posterior.log_likelihood.max()
    draws, lowest = np.arange(traces.shape[1]), traces[np.isfinite(traces)].min(initial=-5)
    lines = [Line(draws, trace, color(n), width=0.4, alpha=0.7) for n, trace in enumerate(traces)]
    title = f"Chains: R-hat {min(result.posterior.r_hat, 99):.2f}, ESS {result.posterior.ess:.0f}"
    labels = "draw (number)", "log-likelihood (natural log)"
    return Chart(title, *labels, lines, ylim=(1.05 * lowest, 1))


def _track(result: Findings) -> Chart:
    assert result.track is not None
    line = Line(result.times * 1e3, 100 * result.track.gof, color(1), ".-")
    return Chart("Each sample's dipole", "time (ms)", "goodness of fit (%)", [line], ylim=(0, 101))


def _test(result: Findings) -> Chart:
    test = result._details.test
    assert test is not None
    counts, edges = np.histogram(test.null, 20)
    marks: list[Mark] = [
        *(Bar((edges[n], edges[n + 1]), (0, count), GREY) for n, count in enumerate(counts)),
        Rule(test.threshold, DARK, "--", upright=True),
        *(Rule(value, color(n), "-", 1.5, True) for n, value in enumerate(test.statistics)),
    ]
    is_far = 0 < 20 * test.threshold < max(test.statistics, default=0)
    return Chart(
        "Sources against noise alone",
        "largest statistic (dashed: threshold)",
        "draws of noise (number)",
        marks,
        xlim=(test.threshold / 10, 2 * max(test.statistics)) if is_far else None,
        logarithmic="x" * is_far,
    )


def _cost(result: Findings) -> Chart:
    assert isinstance(result._details, Learned)
    cost = np.array(result._details.cost)
    line = Line(np.arange(1, len(cost) + 1), (cost - cost[-1]) / (np.ptp(cost) or 1), color(1))
    title = f"Learning: {result._details.points[-1]} points left"
    return Chart(title, "iteration (number)", "cost above its last (0 to 1)", [line])


def _noise_models(result: Findings) -> Chart:
    noise = result._run.noise_model
    scores = {name: score for name, score in noise.scores.items() if score is not None}
    gains = {name: score - min(scores.values()) for name, score in scores.items()}
    shades = dict.fromkeys(gains, GREY) | {noise.name: color(0)}
    bars = [
        Bar((0, gain), (n + 0.6, n + 1.4), shades[name], f"{name} {gain:.2f}")
        for n, (name, gain) in enumerate(gains.items())
    ]
    ends, label = (0, 1.9 * max(gains.values()) + 0.01), "log-likelihood gain (per sample)"
    return Chart("Noise models, held out", label, "", bars, xlim=ends)


def _whiteness(result: Findings) -> Chart:
    check = result._run.noise_model.whiteness
    assert check is not None
    lags = np.arange(1, len(check.temporal) + 1) * 1e3 / result._run.settings.sfreq_hz
    return Chart(
        f"Whiteness: χ²/dof {check.chi2:.2f}",
        "lag (ms)",
        "correlation left (−1 to 1)",
        [Rule(0, LIGHT), Line(lags, np.array(check.temporal), color(1), ".-")],
        ylim=(-1, 1),
        note=f"in space: {check.spatial:.3f}\nby chance: {check.chance:.3f}",
    )
