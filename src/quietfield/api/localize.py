"""The one way through: recording, noise and head, to problem, to method, to result."""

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
    """Find the sources of a MEG or EEG signal. No input is changed.

    Args:
        data: An MNE Evoked, Epochs or Raw. A list holds one person's runs, which give one answer.
            Each run has its own head position, bad channels and noise. `noise` and `head` may
            then be lists with an entry for each run, and `minus` must be one.
        window: The times to explain, in seconds, both ends included. None is that end of the data.
        method: A method's name, or its options object such as `Lcmv(...)`.
        noise: None for the samples before time 0. Or (tmin, tmax), a Raw, Epochs or Evoked,
            an mne.Covariance, or a model from `fit_noise`. A list of averages, such as all in
            the data's file, adds their baselines to the data's own.
        noise_model: `auto`, or a model's name as in `fit_noise`.
        head: None gives the subject's BEM, or else MEG a fitted sphere and EEG the template.
            Or `template`, `sphere`, an MNE sphere or BEM solution, an mne.Forward or a `LeadField`.
        n_sources: None to estimate the number, for which zero is a valid answer. With `sites`, it
            counts the free sources beside them, so 0 fits the sites alone.
        sites: Sources at given places, for `bayes` and `dipole-fit`. They come first in the
            result's `sources`, in their order, each with the probability that it is active.
        seed: One seed gives one result.
        channels: Types (`meg`, `mag`, `grad`, `eeg`) or names. By default MEG, else EEG.
        spacing: Of the grid, in metres. A forward solution or lead field has its own points.
        trans: The transform between head and MRI, in either direction, or its file.
        baseline: The times whose mean is taken off, or None. `auto` is the data's own, else
            what lies before time 0, else the noise window, else in a Raw the second before.
        montage: Electrode positions: a standard montage's name, a file or a DigMontage.
        subject: A FreeSurfer subject in `subjects_dir`, for its BEM, MRI and areas.
        exact_head: The head model is known to be right, as in a simulation or a phantom. The
            count and the regions then allow for noise alone.
        reject: Which trials are left out. `auto` judges each against the others, None keeps all,
            and {"eeg": 150e-6} gives peak-to-peak limits by channel type, as in MNE.
        minus: Other epochs or another average, to localize the difference from them.
        source_space: `volume`, or `cortex` for the subject's surfaces, else those of fsaverage5.
            A forward solution on a surface keeps its mesh.
        atlas: The areas to name and to average over: `aal`, `aal3`, `hcpex`, the name of one of
            the subject's parcellations, or the path of an .annot file or a labelled volume.
        artifacts: `auto` puts a field that the eyes explain down to them, and fits the brain's
            sources without it. `eyes` also leaves out their usual fields where none is seen.
            None does neither.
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

    `tested` takes the place of the test for a response, where the data chose their own trials.
    """
    with collect_diagnostics(), computing():
        return solve(Prepared.of(wrap(data), options, methods), tested)


def solve(prepared: Prepared, tested: ResponseTest | None = None) -> list[Result]:
    """Pose the problem, and give each method's result at all samples of the window."""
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
