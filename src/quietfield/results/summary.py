"""From a method's estimate to a result: how well it fits, and how to repeat it."""

import platform
from typing import Any, cast

import mne
import numba
import numpy as np
import scipy

from quietfield.anatomy import template
from quietfield.anatomy.atlas import Named
from quietfield.anatomy.frames import subject_folder, subject_mri
from quietfield.anatomy.spaces import from_head
from quietfield.anatomy.subject import KeptSubject, read_subject
from quietfield.base.arrays import Array, digest, transform
from quietfield.base.errors import InputError
from quietfield.base.records import as_dict
from quietfield.base.version import __version__
from quietfield.core.estimate import Estimate
from quietfield.core.source import Source, reported_order
from quietfield.core.warning import Diagnostics, warn
from quietfield.methods.linear.multi_source import MultiSource, multi_source_filters
from quietfield.methods.problem import Method, Problem
from quietfield.noise.model import mixing
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import stored
from quietfield.prepare.recordings.signal import Signal
from quietfield.prepare.recordings.trials import Selection
from quietfield.prepare.setup import MappedRun, Setup
from quietfield.results.crossfit import DipoleFields
from quietfield.results.filters import FilterMaker
from quietfield.results.findings import Findings, Sensors
from quietfield.results.layout import Layout
from quietfield.results.run import NoiseDescription, Run, RunDescription, Settings, TrialCount
from quietfield.results.runs import Runs

MOST_CONTEXT = 600  # samples that are kept to draw
OUTSIDE = 0.003  # metres over the template's scalp
STRONGEST_SOURCE = 2e-5  # A·m


def assemble(
    method: Method,
    estimate: Estimate,
    problem: Problem,
    setup: Setup,
    signal: Signal,
    diagnostics: Diagnostics,
) -> Findings:
    order = np.array(reported_order(estimate.sources), int)
    order = order if method.on_average else np.sort(order)  # dics ranks by the change in dB
    sources = [estimate.sources[index] for index in order]
    white = problem.whitened
    modelled = np.zeros(white.shape) if estimate.modelled is None else estimate.modelled
    positions, orientations = (
        np.reshape([getattr(s, name) for s in sources], (-1, 3))
        for name in ("position", "orientation")
    )
    if estimate.fields is not None:
        patterns = estimate.fields[order]
    else:
        patterns = problem.field.patterns(positions, orientations) if sources else white[:, :0].T
    if estimate.modelled is None and sources:
        modelled = patterns.T @ [source.moment for source in sources]
    if not np.isfinite(modelled).all():
        raise InputError(
            f"{method.name} found no finite answer. Check the units of data and lead field."
        )
    if (largest := max((each.amplitude for each in sources), default=0)) > STRONGEST_SOURCE:
        warn("source_too_strong", amplitude_nam=largest * 1e9)
    _check_outside(positions, setup)
    left, whole = np.sum((white - modelled) ** 2, axis=0), np.sum(white**2, axis=0)
    misfit = float(left.sum())
    explained = max(0.0, 1 - misfit / max(float(whole.sum()), 1e-300))
    gof, chi2 = estimate.fit or (explained, misfit / white.size)
    # The problem's noise model is the setup's, scaled for averaging, so reuse the latter's inverse.
    to_channels = mixing(setup.noise) * np.sqrt(setup.noise.origin.nave / problem.noise.origin.nave)
    step = -(-len(signal.context_times) // MOST_CONTEXT)
    sensors = Sensors(
        tuple(setup.names),
        tuple(setup.types.tolist()),
        setup.places,
        to_channels @ white,
        to_channels @ modelled,
        signal.context_times[::step],
        to_channels @ (problem.noise.whitener @ signal.context[:, ::step]),
    )
    rule, details = estimate.rule, estimate.details
    mri = subject_mri(setup.options.subject, setup.options.subjects_dir)
    layout = Layout.of(setup.recording.info, (setup.runs[0].setup if setup.runs else setup).names)
    maker = FilterMaker.of(
        rule or MultiSource(positions, patterns), problem, layout, Runs.of(setup)
    )
    weights = multi_source_filters(patterns) @ problem.noise.whitener
    has_trials = bool(sources) and method.on_average and signal.nave > 1
    return Findings(
        method=method.name,
        sources=sources,
        times=problem.times,
        gof=gof,
        chi2=chi2,
        warnings=list(diagnostics),
        diagnostics=list(diagnostics.values()),
        map=estimate.map,
        other_maps=estimate.other_maps,
        eigenvalues=estimate.eigenvalues,
        posterior=estimate.posterior,
        track=estimate.track,
        details=as_dict(details),
        run=as_dict(_describe(method, problem, setup)),
        sensors=sensors,
        frames=setup.frames,
        _mri=None if mri is None else str(mri.resolve()),
        _vertices=setup.head.vertices,
        _filters=maker,
        _subject=_subject(setup),
        _cortex=setup.head.cortex,
        _coregistration=setup.coregistration,
        _named=_named(setup, sources, rule is not None),
        _dipole_filters=maker.filters(positions, orientations, weights),
        _dipole_fields=DipoleFields.of(problem, positions, orientations, patterns)
        if has_trials
        else None,
        _sample_gof=None if estimate.fit else np.maximum(1 - left / np.maximum(whole, 1e-300), 0),
    )


def _check_outside(positions: Array, setup: Setup) -> None:
    if len(positions):
        heights = template.scalp().heights(transform(from_head(setup.frames, "mni"), positions))
        for index in np.flatnonzero(heights > OUTSIDE)[:1]:
            warn("source_outside_head", number=index + 1, distance_mm=heights[index] * 1e3)


def _subject(setup: Setup) -> KeptSubject | None:
    """The subject that was given, or else the one that a forward solution names."""
    options = setup.options
    if options.subject is not None:
        return read_subject(subject_folder(options.subject, options.subjects_dir))
    name = isinstance(options.head, mne.Forward) and options.head["src"][0].get("subject_his_id")
    return KeptSubject(name) if name else None


def _named(setup: Setup, sources: list[Source], with_parcels: bool) -> Named | None:
    if (atlas := setup.atlas) is None:
        return None
    nodes = None if setup.head.cortex is None else setup.grid
    places = [atlas.place(source) for source in sources]
    return Named(atlas.title, atlas.own, places, atlas.parcels(nodes) if with_parcels else None)


def versions() -> dict[str, str]:
    libraries = {"mne": mne, "numpy": np, "scipy": scipy, "numba": numba}
    own = {"quietfield": __version__, "python": platform.python_version()}
    return own | {name: library.__version__ for name, library in libraries.items()}


def _describe(method: Method, problem: Problem, setup: Setup) -> Run:
    return Run(
        versions=versions(),
        settings=_settings(method, problem, setup),
        options=_options(setup),
        runs=[_run(run, setup) for run in setup.runs] or None,
        seed=int(setup.options.seed),
        channels=list(setup.names),
        rank=setup.noise.rank,
        head_model=setup.head.description,
        noise_model=_noise(method, setup),
        eyes=setup.eyes,
        inputs={
            "data": digest(problem.data),
            "noise_model": digest(setup.noise.whitener),
            "head_model": problem.head.fingerprint,
        },
    )


def _options(setup: Setup) -> dict[str, Any]:
    """The stored options. One that differs between runs is a list with each run's value."""
    each = [stored(run.setup.options) for run in setup.runs] or [stored(setup.options)]
    found: dict[str, Any] = {}
    for key in dict.fromkeys(key for own in each for key in own):
        values = [own.get(key) for own in each]
        found[key] = values[0]
        if any(value != values[0] for value in values):
            found[key] = {"object": "list"} if any(isinstance(v, dict) for v in values) else values
    return found


def _run(run: MappedRun, joined: Setup) -> RunDescription:
    own, first = run.setup, joined.runs[0]
    _, here, there = np.intersect1d(run.rows, first.rows, return_indices=True)
    apart = np.linalg.norm(own.places[here] - first.setup.places[there], axis=1)
    return RunDescription(
        nave=run.nave,
        trials=_count(own.selection),
        minus=None if own.minus is None else _count(own.minus),
        lacking=np.delete(joined.names, run.rows).tolist(),
        rank=own.noise.rank,
        noise_model=own.noise.name,
        moved_mm=1e3 * float(np.nan_to_num(apart).mean()) if len(apart) else 0.0,
        weight=run.weight,
    )


def _settings(method: Method, problem: Problem, setup: Setup) -> Settings:
    options, recording, baseline = setup.options, setup.recording, setup.options.baseline
    return Settings(
        window_ms=(problem.times[0] * 1e3, problem.times[-1] * 1e3),
        method=as_dict(method),
        n_sources=options.n_sources,
        noise_model=options.noise_model,
        baseline_ms=[t if t is None else t * 1e3 for t in baseline]
        if is_window(baseline)
        else cast(str | None, baseline),
        spacing_mm=problem.spacing * 1e3,
        band_hz=(recording.highpass, recording.lowpass),
        sfreq_hz=recording.sfreq * recording.step,
        nave=problem.noise.origin.nave,
        trials=_count(setup.selection),
        minus=None if setup.minus is None else _count(setup.minus),
        grand_average=recording.is_grand or None,
        fitted_at_hz=recording.sfreq if recording.step > 1 else None,
    )


def _count(selection: Selection) -> TrialCount:
    return TrialCount(selection.used, list(selection.left_out))


def _noise(method: Method, setup: Setup) -> NoiseDescription:
    noise, times = setup.noise, setup.noise_times
    return NoiseDescription(
        name=noise.name,
        reason=noise.reason,
        used="space and time" if method.temporal and noise.temporal is not None else "space",
        source=setup.noise_label,
        window_ms=None if times is None else (times[0] * 1e3, times[1] * 1e3),
        samples=noise.origin.n_samples,
        scores=dict(noise.scores),
        settings=noise.settings,
        whiteness=noise._own_whiteness,
    )
