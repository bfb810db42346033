"""Noise as users give it: a baseline, a window, a recording, a covariance or a fitted model."""

import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.compute import single_threaded_blas
from quietfield.base.errors import (
    InputError,
    collect_doubts,
    listing,
    require_choice,
    require_range,
    warn,
)
from quietfield.io import channels as chs
from quietfield.io.coils import regraded
from quietfield.io.files import fif_kind, reading
from quietfield.io.formats import choose_condition, fif_named, read_recording
from quietfield.io.labels import match
from quietfield.io.recording import Recording, Span, wrap
from quietfield.noise import select
from quietfield.noise.model import NoiseModel, Origin, read_noise
from quietfield.noise.samples import Samples, Screen, tile
from quietfield.noise.validation import TEMPORAL


@dataclass(frozen=True, eq=False)
class NoiseSamples:
    """The part of a recording that is noise, to be read at the sampling rate `sfreq`."""

    recording: Recording
    span: Span
    sfreq: float

    def samples(self, names: Sequence[str], n_times: int) -> Samples:
        recording, ratio = self.recording, self.sfreq / self.recording.sfreq
        rows = chs.rows_of(recording.info, names)
        longest = max(2048, round(8 * n_times / ratio), round(2 * recording.sfreq))
        cuts = [
            (int(edges[i]), int(edges[i + 1]), trial)
            for trial in range(recording.n_trials)
            for start, stop in recording.good_within(self.span)
            for edges in [np.linspace(start, stop, -((start - stop) // longest) + 1)]
            for i in range(len(edges) - 1)
            if stop - start > 1 or self.span[1] - self.span[0] == 1
        ]

        def read(index: int) -> Array:
            piece = recording.read(rows, *cuts[index])[0]
            if ratio == 1:
                return np.asarray(piece)
            return np.asarray(mne.filter.resample(piece, up=ratio, npad="auto", verbose="error"))

        return Samples([round((stop - start) * ratio) for start, stop, _ in cuts], read)

    def origin(self, names: Sequence[str], types: Array) -> Origin:
        own = self.recording
        return Origin(
            tuple(names),
            tuple(types.tolist()),
            self.sfreq,
            own.highpass,
            own.lowpass,
            own.compensation,
            own.nave,
        )


def read_noise_file(path: PathLike) -> Any:
    """A covariance, a saved noise model, or a recording."""
    with reading(path, "noise"):
        if Path(path).is_file() and zipfile.is_zipfile(path):
            return read_noise(path)
        if fif_kind(Path(path)) == "covariance":
            with fif_named(Path(path)) as (name, _):
                return mne.read_cov(name)
    found = read_recording(path)
    return choose_condition(found, "0", path)


def noise_part(recording: Recording) -> Span:
    """What lies before time 0, if the recording runs on past it; else all of it."""
    before = recording.before_zero
    return (
        before
        if select.FEWEST_SAMPLES <= before[1] < recording.n_times - 1
        else (0, recording.n_times)
    )


def brought_to(noise: Any, like: Origin, what: str = "the data") -> NoiseSamples:
    """A recording of noise with the compensation, filter and sampling rate of `like`."""
    recording = wrap(noise)
    sfreq, highpass, lowpass = (
        like.sfreq or recording.sfreq,
        like.highpass or 0.0,
        like.lowpass or np.inf,
    )
    if abs(sfreq / recording.sfreq - 1) < 1e-4:
        sfreq = recording.sfreq
    low = highpass if _stricter_highpass(highpass, recording.highpass) else None
    high = lowpass if lowpass < 0.9 * min(recording.lowpass, sfreq / 2) else None
    if low or high:
        recording = wrap(noise, (low, high))
        warn(
            f"The noise was filtered to {recording.highpass:g}–{recording.lowpass:g} Hz, to "
            f"match {what}."
        )
    if sfreq != recording.sfreq:
        warn(f"The noise was resampled from {recording.sfreq:g} to {sfreq:g} Hz, to match {what}.")
    if _stricter_highpass(recording.highpass, highpass) or recording.lowpass < 0.9 * min(
        lowpass, sfreq / 2
    ):
        warn(
            f"The noise has a narrower band ({recording.highpass:g}–{recording.lowpass:g} Hz) than "
            f"{what} ({highpass:g}–{lowpass:g} Hz), so it is underrated. Filter both alike."
        )
    if like.compensation is not None and recording.compensation not in (None, like.compensation):
        recording = regraded(recording, like.compensation)
    return NoiseSamples(recording, noise_part(recording), sfreq)


def _stricter_highpass(one: float, other: float) -> bool:
    return one > max(0.25, 1.2 * other)


def require_alike(model: Origin, data: Origin) -> None:
    """A fitted model cannot be filtered or resampled any more."""
    if (
        None not in (model.compensation, data.compensation)
        and model.compensation != data.compensation
    ):
        raise InputError(
            f"The noise model is for CTF compensation grade {model.compensation}, and the data are "
            f"at grade {data.compensation}. Fit it again at that grade."
        )
    if model.sfreq and data.sfreq and abs(model.sfreq / data.sfreq - 1) > 1e-3:
        raise InputError(
            f"The noise model is for a sampling rate of {model.sfreq:g} Hz, and the data have "
            f"{data.sfreq:g} Hz. Resample the noise, and fit it again."
        )
    if model.lowpass and data.lowpass:
        ends = model.highpass or 0.0, data.highpass or 0.0
        if _stricter_highpass(max(ends), min(ends)) or not 0.9 < model.lowpass / data.lowpass < 1.1:
            warn(
                f"The noise model is for the band {ends[0]:g}–{model.lowpass:g} Hz, and the data's "
                f"filter is {ends[1]:g}–{data.lowpass:g} Hz. Filter both alike, and fit it again."
            )


def surveyed(
    noise: NoiseSamples,
    info: Any,
    names: Sequence[str],
    n_times: int,
    places: dict[str, Array] | None = None,
) -> tuple[list[str], list[Array]]:
    """The channels that are healthy in the noise, and a spread of its pieces on those."""
    samples = noise.samples(names, n_times)
    select.require_samples(sum(samples.lengths))
    survey = samples.survey(len(names))
    kept = chs.healthy(info, names, chs.deviations(survey), "the noise", survey, places)
    names = chs.require_enough(
        [n for n, good in zip(names, kept, strict=True) if good], "vary in the noise"
    )
    return names, survey if kept.all() else [piece[kept] for piece in survey]


def fit_samples(
    noise: NoiseSamples, names: Sequence[str], survey: Sequence[Array], request: select.Request
) -> NoiseModel:
    model = select.fit(noise.samples(names, request.n_times), survey, noise.sfreq, request)
    return replace(
        model, origin=replace(noise.origin(names, request.types), n_samples=model.origin.n_samples)
    )


def fit_noise(
    noise: Any,
    model: str = "auto",
    n_times: int | None = None,
    *,
    channels: chs.Selection = None,
    window: tuple[float | None, float | None] | None = None,
) -> NoiseModel:
    """Fit a noise model that `localize` can use again and again, as `noise=`.

    Args:
        noise: An MNE Raw, Epochs or Evoked. Of epochs or an average that run through time 0,
            only the samples before it are used.
        model: `auto`, `white`, `diagonal`, `spatial`, `toeplitz`, `kronecker`, `multi-pair`
            or `multi-toeplitz`.
        n_times: The most samples that a window will have. Without it, models are spatial.
        channels: Types (`meg`, `mag`, `grad`, `eeg`) or names. By default MEG, else EEG.
        window: The times to use, in seconds.
    """
    require_choice("noise model", model, select.NAMES)
    if n_times is not None:
        require_range("n_times", n_times, 1)
    elif model in TEMPORAL:
        raise InputError(f"The {model} model needs n_times, the number of samples in a window.")
    with collect_doubts() as doubts, single_threaded_blas():
        recording = wrap(noise)
        span = noise_part(recording) if window is None else recording.span(window, "noise window")
        source, info = NoiseSamples(recording, span, recording.sfreq), recording.info
        length = int(n_times or min(32, span[1] - span[0]))
        names, survey = surveyed(source, info, chs.pick(info, channels), length)
        directions = chs.removed_directions(info, names, info["projs"])
        request = select.Request(
            model, length, chs.types_of(info, names), directions, spatial_only=not n_times
        )
        fitted = fit_samples(source, names, survey, request)
    return replace(fitted, origin=replace(fitted.origin, warnings=tuple(doubts)))


def windows_for(model: NoiseModel, recording: Any) -> Iterator[Array]:
    """Batches of a recording's windows, on the model's channels and at its scale."""
    noise = brought_to(recording, model.origin, "the noise model")
    found = match(model.ch_names, noise.recording.info["ch_names"])
    if not model.ch_names or len(found) < len(model.ch_names):
        missing = listing(name for name in model.ch_names if name not in found)
        raise InputError(
            f"The recording lacks channels of the model: {missing}. Fit it without them."
        )
    samples = noise.samples(model.ch_names, model.n_times or 1)
    select.require_samples(sum(samples.lengths))
    n_times = min(model.n_times or 1, max(samples.lengths))
    screen = Screen.learn(samples.survey(len(found)), noise.sfreq)
    scale = np.sqrt(noise.recording.nave / model.origin.nave)
    batch: list[Array] = []
    any_given = False
    for index, piece in enumerate(samples, 1):
        batch += [window for stretch in screen(piece) for window in tile(stretch, n_times)]
        if batch and (len(batch) * n_times >= 4096 or index == len(samples.lengths)):
            yield np.array(batch) * scale
            batch, any_given = [], True
    if not any_given:
        raise InputError(
            f"The recording has no {n_times} clean samples in a row. Give a longer one."
        )
