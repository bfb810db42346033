"""Noise as users give it: a baseline, a window, a recording, a covariance or a fitted model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, listing
from quietfield.core.warning import warn
from quietfield.noise import select
from quietfield.noise.model import NoiseModel, Origin
from quietfield.noise.samples import Samples, Screen, tile
from quietfield.prepare.recordings.compensation import regraded
from quietfield.prepare.recordings.recording import Recording, Span, wrap
from quietfield.prepare.sensors import channels as chs
from quietfield.read.labels import match
from quietfield.read.types import Data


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


def noise_part(recording: Recording) -> Span:
    """The samples before time 0 if the recording continues past it, and otherwise all samples."""
    before = recording.before_zero
    return (
        before
        if select.FEWEST_SAMPLES <= before[1] < recording.n_times - 1
        else (0, recording.n_times)
    )


def brought_to(noise: Data, like: Origin, what: str = "the data") -> NoiseSamples:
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
        warn("noise_filtered", band_hz=(recording.highpass, recording.lowpass), what=what)
    if sfreq != recording.sfreq:
        warn("noise_resampled", from_hz=recording.sfreq, to_hz=sfreq, what=what)
    if _stricter_highpass(recording.highpass, highpass) or recording.lowpass < 0.9 * min(
        lowpass, sfreq / 2
    ):
        warn(
            "noise_band_narrower",
            noise_hz=(recording.highpass, recording.lowpass),
            data_hz=(highpass, lowpass),
            what=what,
        )
    if like.compensation is not None and recording.compensation not in (None, like.compensation):
        recording = regraded(recording, like.compensation)
    return NoiseSamples(recording, noise_part(recording), sfreq)


def _stricter_highpass(one: float, other: float) -> bool:
    return one > max(0.25, 1.2 * other)


def require_alike(model: Origin, data: Origin) -> None:
    """Check that a fitted model matches the data, since it cannot be filtered or resampled."""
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
                "noise_model_other_band",
                model_hz=(ends[0], model.lowpass),
                data_hz=(ends[1], data.lowpass),
            )


def surveyed(
    noise: NoiseSamples,
    info: mne.Info,
    names: Sequence[str],
    n_times: int,
    places: dict[str, Array] | None = None,
) -> tuple[list[str], list[Array]]:
    """The channels that are good in the noise, and a spread of its pieces on those channels."""
    samples = noise.samples(names, n_times)
    select.require_samples(sum(samples.lengths))
    survey = samples.survey(len(names))
    kept = chs.healthy(info, names, chs.deviations(survey), "the noise", survey, places)
    names = chs.require_enough(
        [n for n, good in zip(names, kept, strict=True) if good], "vary in the noise"
    )
    return names, survey if kept.all() else [piece[kept] for piece in survey]


def fit_samples(
    noise: NoiseSamples, names: Sequence[str], survey: list[Array], request: select.Request
) -> NoiseModel:
    model = select.fit(noise.samples(names, request.n_times), survey, noise.sfreq, request)
    return replace(
        model, origin=replace(noise.origin(names, request.types), n_samples=model.origin.n_samples)
    )


def windows_for(model: NoiseModel, recording: Data) -> Iterator[Array]:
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
