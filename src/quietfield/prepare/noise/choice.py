"""What `noise=` means for one recording: the channels that it allows, and its model."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeGuard

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option
from quietfield.core.warning import warn, warn_again
from quietfield.noise import select
from quietfield.noise.model import NoiseModel, Origin, mixing, without
from quietfield.noise.rank import Scatter, null_space
from quietfield.noise.select import Request
from quietfield.noise.trials import FEWEST_TRIALS
from quietfield.prepare.noise.averages import pooled_baselines
from quietfield.prepare.noise.given import (
    NoiseSamples,
    brought_to,
    fit_samples,
    noise_part,
    require_alike,
    surveyed,
)
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.recordings.signal import Timing
from quietfield.prepare.sensors import channels as chs
from quietfield.read.labels import match
from quietfield.read.types import Window


class NoiseChoice(Protocol):
    @property
    def label(self) -> str:
        """Where the noise came from, in words."""

    @property
    def projectors(self) -> list[Any]:
        """The projectors applied to the noise, which must be applied to the data too."""

    def usable(
        self, info: mne.Info, names: list[str], places: dict[str, Array] | None
    ) -> list[str]: ...

    def model(self, names: list[str], request: Request, data: list[Array]) -> NoiseModel: ...


def is_window(noise: object) -> TypeGuard[Window]:
    return isinstance(noise, tuple | list | np.ndarray) and not _is_averages(noise)


def _is_averages(noise: object) -> bool:
    several = noise if isinstance(noise, tuple | list) else ()
    return bool(several) and all(isinstance(each, mne.Evoked | Recording) for each in several)


def choose_noise(
    noise: Any, recording: Recording, timing: Timing, name: str, needed: bool
) -> NoiseChoice:
    origin = NoiseSamples(recording, timing.window, recording.sfreq).origin([], np.array([]))
    if _is_averages(noise):
        pooled = pooled_baselines(recording, [_alike(wrap(each), recording) for each in noise])
        own = choose_noise(None, recording, timing, name, needed)
        if pooled.n_trials == recording.n_trials or not isinstance(own, Sampled):
            return own
        label = f"{own.label}, in {pooled.n_trials} averages"
        return replace(own, noise=replace(own.noise, recording=pooled), label=label)
    if noise is None or is_window(noise):
        span = recording.before_zero if noise is None else recording.span(noise, "noise window")
        if noise is None and span[1] < select.FEWEST_SAMPLES and (name == "white" or not needed):
            return Unmeasured(origin, needed)
        if span[1] == 0:
            window = option("noise_window", python="noise=(tmin, tmax)")
            events = option("event", python="mne.Epochs")
            raise InputError(
                "There are no samples before time 0 to estimate the noise from. Give a noise "
                f"window ({window}), a recording or covariance of noise ({option('noise')}), or "
                f"assume that the noise is white ({option('noise_model', 'white')})."
                + f" For a response to events, cut trials with {events}."
                * (recording.kind == "raw")
            )
        if span[0] < timing.window[1] and timing.window[0] < span[1]:
            warn("window_overlaps_noise")
        first, last = recording.times(*span)[[0, -1]] * 1e3
        label = f"the data from {first:z.0f} to {last:z.0f} ms"
        return Sampled(NoiseSamples(recording, span, recording.sfreq), timing.n_times, label, span)
    if isinstance(noise, mne.Covariance):
        return Covariance(noise, origin)
    if isinstance(noise, NoiseModel):
        require_alike(noise.origin, origin)
        if name not in ("auto", noise.name):
            raise InputError(
                f"The noise is a fitted {noise.name} model, but {name} was asked for. Use "
                f"{option('noise_model', 'auto')}, or give the recording of noise."
            )
        return Fitted(noise)
    if isinstance(noise, Recording):
        noise = _alike(noise, recording)
        length = sum(stop - start for start, stop in noise.good) / noise.sfreq
        label = f"{length:.0f} s of the recording, apart from its events"
        return Sampled(NoiseSamples(noise, (0, noise.n_times), noise.sfreq), timing.n_times, label)
    if isinstance(noise, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        found = brought_to(noise, replace(origin, sfreq=recording.info["sfreq"]))
        thin = _alike(found.recording, recording)
        rate = thin.sfreq if thin.step > 1 else found.sfreq / recording.step
        brought = NoiseSamples(thin, noise_part(thin), rate)
        return Sampled(brought, timing.n_times, "a separate recording")
    raise InputError(
        "noise must be None, (tmin, tmax), a Raw, Epochs or Evoked, a list of averages, an "
        f"mne.Covariance or a NoiseModel, not {type(noise).__name__}."
    )


def _alike(noise: Recording, data: Recording) -> Recording:
    """The noise decimated like the data, if it has their original sampling rate."""
    if abs(noise.sfreq / data.info["sfreq"] - 1) > 1e-4:
        return noise
    return noise.thinned(data.step, round((data.first_time - noise.first_time) * noise.sfreq))


@dataclass(eq=False)
class Sampled:
    noise: NoiseSamples
    n_times: int
    label: str
    span: tuple[int, int] | None = None  # within the data, if it lies there
    survey: list[Array] = field(default_factory=list)

    @property
    def projectors(self) -> list[Any]:
        return [p for p in self.noise.recording.info["projs"] if p["active"]]

    def usable(
        self, info: mne.Info, names: list[str], places: dict[str, Array] | None
    ) -> list[str]:
        own = self.noise.recording.info
        names = chs.shared(names, own["ch_names"], own["bads"], "the noise")
        names, self.survey = surveyed(self.noise, info, names, self.n_times, places)
        return names

    def model(self, names: list[str], request: Request, data: list[Array]) -> NoiseModel:
        few = self.span is not None and 1 < self.noise.recording.n_trials < FEWEST_TRIALS
        return fit_samples(self.noise, names, self.survey, replace(request, few_trials=few))

    def plain_model(self, names: list[str], request: Request) -> NoiseModel:
        """A diagonal model, for a method that uses the noise's samples itself."""
        count = sum(piece.shape[1] for piece in self.survey)
        scatter = Scatter.of(self.survey[:: max(1, count // (8 * len(names)))])
        model = select.from_covariance(scatter, replace(request, name="diagonal"), count)
        reason = "It gives the rank and weighs the fit; the noise's own samples are compared."
        origin = self.noise.origin(names, request.types)
        return _described(replace(model, reason=reason), origin, names, request)


@dataclass(frozen=True, eq=False)
class Covariance:
    covariance: mne.Covariance
    origin: Origin
    label = "a covariance"

    @property
    def projectors(self) -> list[Any]:
        return [p for p in self.covariance["projs"] if p["active"]]

    def _matrix(self, names: list[str]) -> Array:
        found = match(names, self.covariance.ch_names)
        rows, values = [found[name] for name in names], np.asarray(self.covariance.data, float)
        matrix = np.diag(values[rows]) if values.ndim == 1 else values[np.ix_(rows, rows)]
        if not np.isfinite(matrix).all() or np.diag(matrix).min() < 0:
            worst = np.argmax(np.sum(~np.isfinite(matrix), axis=1) + (np.diag(matrix) < 0))
            raise InputError(
                f"The covariance has NaN or a negative variance at {names[worst]}. Mark it bad."
            )
        return matrix

    def usable(
        self, info: mne.Info, names: list[str], places: dict[str, Array] | None
    ) -> list[str]:
        names = chs.shared(
            names, self.covariance.ch_names, self.covariance["bads"], "the covariance"
        )
        kept = chs.healthy(info, names, np.sqrt(np.diag(self._matrix(names))), "the covariance")
        return [name for name, good in zip(names, kept, strict=True) if good]

    def model(self, names: list[str], request: Request, data: list[Array]) -> NoiseModel:
        count = int(self.covariance["nfree"])
        scatter = Scatter(self._matrix(names), count if count > 1 else np.inf)
        model = select.from_covariance(scatter, request, count if count > 1 else 0)
        return _described(model, replace(self.origin, nave=1.0), names, request)


@dataclass(frozen=True, eq=False)
class Unmeasured:
    origin: Origin
    missed: bool
    label = "no measurement"

    @property
    def projectors(self) -> list[Any]:
        return []

    def usable(
        self, info: mne.Info, names: list[str], places: dict[str, Array] | None
    ) -> list[str]:
        return names

    def model(self, names: list[str], request: Request, data: list[Array]) -> NoiseModel:
        if self.missed:
            warn("noise_guessed")
        return _described(select.unmeasured(data, request), self.origin, names, request)


@dataclass(frozen=True, eq=False)
class Fitted:
    fitted: NoiseModel
    label = "a fitted model"

    @property
    def projectors(self) -> list[Any]:
        return []

    def usable(
        self, info: mne.Info, names: list[str], places: dict[str, Array] | None
    ) -> list[str]:
        return chs.shared(names, self.fitted.ch_names, [], "the noise model")

    def model(self, names: list[str], request: Request, data: list[Array]) -> NoiseModel:
        origin = self.fitted.origin
        for diagnostic, text in zip(origin.diagnostics, origin.warnings, strict=True):
            warn_again(diagnostic, text)
        found = match(names, self.fitted.ch_names)
        kept = np.array([found[name] for name in names])
        directions = np.zeros((len(self.fitted.ch_names), request.projected.shape[1]))
        directions[kept] = request.projected
        model = without(self.fitted, directions, kept)
        null = None if request.data is None else null_space(request.data, model.whitener)
        if null is not None and null.size:
            warn(
                "noise_model_other_rank",
                model_rank=model.rank,
                data_rank=model.rank - null.shape[1],
            )
            model = without(model, mixing(model) @ null, np.arange(len(names)))
        return model


def _described(model: NoiseModel, origin: Origin, names: list[str], request: Request) -> NoiseModel:
    described = replace(
        origin,
        ch_names=tuple(names),
        ch_types=tuple(request.types.tolist()),
        n_samples=model.origin.n_samples,
    )
    return replace(model, origin=described)
