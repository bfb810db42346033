"""From a method's estimate to a result: how well it fits, and how to repeat it."""

import platform
from typing import cast

import mne
import numba
import numpy as np
import scipy

from quietfield.anatomy.frames import subject_folder, subject_mri
from quietfield.anatomy.subject import KeptSubject, read_subject
from quietfield.base.arrays import digest
from quietfield.base.errors import InputError
from quietfield.base.records import as_dict
from quietfield.base.version import __version__
from quietfield.core.doubts import Doubts, warn
from quietfield.core.estimate import Estimate
from quietfield.core.source import Source
from quietfield.methods.problem import Method, Problem
from quietfield.noise.model import mixing
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import stored
from quietfield.prepare.recordings.signal import Signal
from quietfield.prepare.recordings.trials import Selection
from quietfield.prepare.setup import Setup
from quietfield.results.filters import FilterMaker
from quietfield.results.findings import Findings, Sensors
from quietfield.results.run import NoiseDescription, Run, Settings, TrialCount

MOST_CONTEXT = 600  # samples that are kept to draw
STRONGEST_SOURCE = 2e-5  # A·m


def assemble(
    method: Method,
    estimate: Estimate,
    problem: Problem,
    setup: Setup,
    signal: Signal,
    doubts: Doubts,
) -> Findings:
    sources = sorted(estimate.sources, key=lambda source: -source.amplitude)
    white = problem.whitened
    modelled = np.zeros(white.shape) if estimate.modelled is None else estimate.modelled
    if estimate.modelled is None and sources:
        positions, orientations = (
            np.array([getattr(s, n) for s in sources]) for n in ("position", "orientation")
        )
        modelled = problem.field.patterns(positions, orientations).T @ [s.moment for s in sources]
    if not np.isfinite(modelled).all():
        raise InputError(
            f"{method.name} found no finite answer. Check the units of data and lead field."
        )
    if sources and sources[0].amplitude > STRONGEST_SOURCE:
        warn("source_too_strong", amplitude_nam=sources[0].amplitude * 1e9)
    misfit = float(np.sum((white - modelled) ** 2))
    explained = max(0.0, 1 - misfit / max(float(np.sum(white**2)), 1e-300))
    gof, chi2 = estimate.fit or (explained, misfit / white.size)
    to_channels = mixing(problem.noise)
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
    return Findings(
        method=method.name,
        sources=sources,
        times=problem.times,
        gof=gof,
        chi2=chi2,
        warnings=list(doubts),
        diagnostics=list(doubts.values()),
        map=estimate.map,
        eigenvalues=estimate.eigenvalues,
        posterior=estimate.posterior,
        track=estimate.track,
        details=as_dict(details),
        run=as_dict(_describe(method, problem, setup)),
        sensors=sensors,
        frames=setup.frames,
        _mri=None if mri is None else str(mri.resolve()),
        _vertices=setup.head.vertices,
        _filters=FilterMaker.of(rule, problem, setup.recording.info) if rule else None,
        _subject=_subject(setup, sources, rule is not None),
    )


def _subject(setup: Setup, sources: list[Source], with_parcels: bool) -> KeptSubject | None:
    """The one that was given, or else the one that a forward solution names."""
    options, to_mri = setup.options, setup.frames.to_mri
    if options.subject is not None and to_mri is not None:
        folder = subject_folder(options.subject, options.subjects_dir)
        return read_subject(options.subject, folder, to_mri, sources, with_parcels)
    name = isinstance(options.head, mne.Forward) and options.head["src"][0].get("subject_his_id")
    return KeptSubject(name) if name else None


def _describe(method: Method, problem: Problem, setup: Setup) -> Run:
    libraries = {"mne": mne, "numpy": np, "scipy": scipy, "numba": numba}
    return Run(
        versions={"quietfield": __version__, "python": platform.python_version()}
        | {name: library.__version__ for name, library in libraries.items()},
        settings=_settings(method, problem, setup),
        options=stored(setup.options),
        seed=int(setup.options.seed),
        channels=list(setup.names),
        rank=setup.noise.rank,
        head_model=setup.head.description,
        noise_model=_noise(method, setup),
        inputs={
            "data": digest(problem.data),
            "noise_model": digest(setup.noise.whitener),
            "head_model": problem.head.fingerprint,
        },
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
        sfreq_hz=recording.sfreq,
        nave=problem.noise.origin.nave,
        trials=_count(setup.selection),
        minus=None if setup.minus is None else _count(setup.minus),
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
