"""The public noise model: fitting, scoring, saving and reading it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from quietfield.base.atomic import PathLike, whole_file
from quietfield.base.compute import computing
from quietfield.base.errors import InputError, require_choice, require_range
from quietfield.base.storage import intact, recast
from quietfield.core.warning import collect_diagnostics
from quietfield.noise import model as core
from quietfield.noise import select
from quietfield.noise.validation import TEMPORAL
from quietfield.noise.whiteness import Whiteness, check_whiteness
from quietfield.prepare.noise.given import (
    NoiseSamples,
    fit_samples,
    noise_part,
    surveyed,
    windows_for,
)
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.sensors import channels as chs
from quietfield.read.types import Data, Window
from quietfield.results import migration, schema
from quietfield.results.checks import check_noise


class NoiseModel(core.NoiseModel):
    __doc__ = core.NoiseModel.__doc__

    def score(self, recording: Data) -> float:
        """The mean log-likelihood per value of a Raw, Epochs or Evoked of noise. Higher is better.

        The recording is read as `fit_noise` reads it. Scores can be compared between models with
        the same channels and rank.
        """
        parts = [(self.log_likelihood(w), w.size) for w in windows_for(self, recording)]
        return float(np.average([p[0] for p in parts], weights=[p[1] for p in parts]))

    def whiteness(self, recording: Data | None = None) -> Whiteness | None:
        """Measure how white a recording is after whitening with this model.

        Without a recording, this gives the values for the model's held-out noise, or None if it had
        none.
        """
        if recording is None:
            return self._own_whiteness
        return check_whiteness(map(self.whiten, windows_for(self, recording)))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one file, which `read_noise` opens."""
        with whole_file(path, overwrite) as draft:
            schema.NOISE.write(draft, {"noise": self})


def read_noise(path: PathLike) -> NoiseModel:
    """Open what `NoiseModel.save` wrote."""
    with intact(Path(path)):
        model = schema.NOISE.build(migration.load(Path(path)))["noise"]
        check_noise(model)
    return recast(model, NoiseModel)


def fit_noise(
    noise: Data,
    model: str = "auto",
    n_times: int | None = None,
    *,
    channels: chs.Selection = None,
    window: Window | None = None,
) -> NoiseModel:
    """Fit a noise model that can be passed to `localize` as `noise=` any number of times.

    Args:
        noise: An MNE Raw, Epochs or Evoked. If epochs or an average include time 0, only the
            samples before it are used.
        model: `auto`, `white`, `diagonal`, `spatial`, `toeplitz`, `kronecker`, `multi-pair` or
            `multi-toeplitz`.
        n_times: The number of samples in the longest window that will be localized. Without it, the
            model is purely spatial, and ignores correlation in time.
        channels: Types (`meg`, `mag`, `grad`, `eeg`) or names. By default MEG, or else EEG.
        window: The times to use, as (tmin, tmax) in seconds.
    """
    require_choice("noise model", model, select.NAMES)
    if n_times is not None:
        require_range("n_times", n_times, 1)
    elif model in TEMPORAL:
        raise InputError(f"The {model} model needs n_times, the number of samples in a window.")
    with collect_diagnostics() as diagnostics, computing():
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
    origin = replace(
        fitted.origin, warnings=tuple(diagnostics), diagnostics=tuple(diagnostics.values())
    )
    return recast(fitted, NoiseModel, origin=origin)
