"""`localize`: from the data, noise and head model to a problem, which a method then solves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import mne

from quietfield.api.noise import NoiseModel
from quietfield.api.result import Result
from quietfield.base.atomic import PathLike
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, log
from quietfield.base.storage import recast
from quietfield.core.details import ResponseTest
from quietfield.core.site import Site
from quietfield.core.warning import collect_diagnostics, warn
from quietfield.methods.induced import check_phase_locking
from quietfield.methods.problem import Method, Problem
from quietfield.methods.registry import DEFAULT, resolve
from quietfield.prepare.heads.choice import HeadLike
from quietfield.prepare.options import Options, among
from quietfield.prepare.pipeline import Prepared
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.recordings.signal import Signal
from quietfield.prepare.runs.checks import check_objects
from quietfield.prepare.runs.joining import for_each_run, options_by_run
from quietfield.prepare.sensors.agreement import name_worst_fitting
from quietfield.prepare.setup import Setup
from quietfield.read.types import Data, MontageLike, Reject, Trans, Window
from quietfield.results.filling import filled_in
from quietfield.results.summary import assemble

NoiseLike: TypeAlias = Window | Data | Sequence[mne.Evoked] | mne.Covariance | NoiseModel | None


def localize(
    data: mne.Evoked | mne.BaseEpochs | mne.io.BaseRaw | Sequence[Data],
    window: Window,
    method: str | Method = DEFAULT,
    *,
    noise: NoiseLike | Sequence[NoiseLike] = None,
    noise_model: str = "auto",
    head: HeadLike | Sequence[HeadLike] = None,
    n_sources: int | None = None,
    sites: Site | Sequence[Site] | None = None,
    seed: int = 0,
    channels: str | Sequence[str] | None = None,
    spacing: float = 0.005,
    trans: Trans = None,
    baseline: Window | str | None = "auto",
    montage: MontageLike = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    exact_head: bool = False,
    reject: Reject = "auto",
    minus: mne.Evoked | mne.BaseEpochs | Sequence[mne.Evoked | mne.BaseEpochs] | None = None,
    source_space: str = "volume",
    atlas: PathLike | None = None,
    artifacts: str | None = "auto",
) -> Result:
    """Find the sources of a MEG or EEG signal in a time window. No input is changed.

    Args:
        data: An MNE Evoked, Epochs or Raw. A list holds one person's runs, which give one result.
            Each run has its own head position, bad channels and noise. `noise` and `head` may then
            be lists with an entry for each run, and `minus` must be such a list.
        window: The times to explain, as (tmin, tmax) in seconds, both ends included. None means
            that end of the data.
        method: A method's name, or its options object such as `Lcmv(...)`.
        noise: Where the noise is estimated from. None uses the samples before time 0. You can also
            give (tmin, tmax) in seconds, a Raw, Epochs or Evoked, an mne.Covariance, or a model
            from `fit_noise`. A list of Evoked, such as all those in the data's file, adds their
            baselines to the data's own.
        noise_model: `auto`, or a model's name as in `fit_noise`.
        head: The head model. None uses the subject's BEM if there is one, and otherwise a fitted
            sphere for MEG and the template for EEG. You can also give `template`, `sphere`, an MNE
            sphere or BEM solution, an mne.Forward or a `LeadField`.
        n_sources: The number of sources. None estimates it, and the estimate may be zero. With
            `sites`, it counts the additional free sources, so 0 fits only the sites.
        sites: Sources at given positions, for `bayes` and `dipole-fit`. They come first in the
            result's `sources`, in the given order, each with the probability that it is active.
        seed: The random seed. The same seed gives the same result.
        channels: Types (`meg`, `mag`, `grad`, `eeg`) or names. By default MEG, or else EEG.
        spacing: The spacing of the source grid, in metres. A forward solution or lead field has its
            own points.
        trans: The transform between head and MRI, in either direction, or its file.
        baseline: The times, in seconds, whose mean is subtracted, or None for no baseline
            correction. `auto` uses the first of these that exists: the data's own baseline, the
            times before 0, the noise window, and in a Raw the second before the window.
        montage: Electrode positions: a standard montage's name, a file or a DigMontage.
        subject: A FreeSurfer subject, whose BEM, MRI and parcellation are used.
        subjects_dir: The folder that contains `subject`. By default SUBJECTS_DIR.
        exact_head: True says that the head model has no error, as in a simulation or a phantom. The
            number of sources and their 95 % regions then allow only for noise.
        reject: Which trials are left out. `auto` leaves out those that are outliers among the
            others, None keeps all, and {"eeg": 150e-6} gives peak-to-peak limits by channel type,
            as in MNE.
        minus: Other epochs or another average, which are subtracted from `data`.
        source_space: `volume`, or `cortex` for the subject's cortical surfaces (fsaverage5 without
            a subject). A forward solution on a surface keeps its mesh.
        atlas: The areas used to name sources and to average over: `aal`, `aal3`, `hcpex`, the name
            of one of the subject's parcellations, or the path of an .annot file or a labelled
            volume.
        artifacts: How eye artefacts are handled. `auto` detects a field that the eyes explain, and
            fits the brain's sources without it. `eyes` also removes the eyes' typical fields when
            none is detected. None does neither.

    Returns:
        The sources with their uncertainty, the method's map, and the warnings.
    """
    options = Options(**among(locals()))
    methods = [resolve(method)]
    if not isinstance(data, list | tuple):
        return localize_with(data, methods, options)[0]
    if not data:
        raise InputError("The list of runs is empty. Give one or more.")
    with collect_diagnostics(), computing():
        check_objects(data)
        own_options = options_by_run(options, len(data))
        recordings = for_each_run(len(data), lambda index: wrap(data[index]))
        return solve(Prepared.of_runs(recordings, own_options, methods))[0]


def localize_with(
    data: Data | Recording,
    methods: Sequence[Method],
    options: Options,
    tested: ResponseTest | None = None,
) -> list[Result]:
    """One result for each method, from one noise model and one lead field.

    `tested` replaces the usual test for a response, which is not valid if the trials were selected
    by looking at the data.
    """
    with collect_diagnostics(), computing():
        return solve(Prepared.of(wrap(data), options, methods), tested)


def solve(prepared: Prepared, tested: ResponseTest | None = None) -> list[Result]:
    """Set up the inverse problem, and return each method's result at all samples of the window."""
    setup, problem = prepared.posed()
    problem = replace(problem, tested=tested)
    results = [_result(method, problem, setup, prepared.signal) for method in prepared.methods]
    times = prepared.all_times
    return results if times is None else [filled_in(result, times) for result in results]


def _result(method: Method, problem: Problem, setup: Setup, signal: Signal) -> Result:
    with collect_diagnostics() as diagnostics:
        if problem.noise.temporal is not None and method.on_average and not method.temporal:
            warn("noise_temporal_unused", method=method.name, model=problem.noise.name)
        log.info("Running %s", method.name)
        estimate = method.solve(problem)
        if method.on_average:
            details = replace(estimate.details, response=method.test(problem))
            estimate = replace(estimate, details=details)
        if method.on_average and problem.n_sources != 0:
            check_phase_locking(problem, bool(estimate.sources))
        found = assemble(method, estimate, problem, setup, signal, diagnostics)
        if method.on_average:
            misfit = problem.whitened - problem.noise.whitener @ found.sensors.modelled
            name_worst_fitting(setup.names, problem.noise.whitener, problem.whitened, misfit)
        return recast(
            found, Result, warnings=list(diagnostics), diagnostics=list(diagnostics.values())
        )
