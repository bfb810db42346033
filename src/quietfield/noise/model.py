"""The one type that holds every noise model."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, complement, span, spectrum
from quietfield.base.errors import InputError
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.reuse import reusable
from quietfield.noise import temporal as in_time
from quietfield.noise.whiteness import Whiteness, check_whiteness


@dataclass(frozen=True)
class Origin:
    """The recording that a model describes, and the warnings that arose as it was fitted."""

    ch_names: tuple[str, ...] = ()
    ch_types: tuple[str, ...] = ()
    sfreq: float | None = None
    highpass: float | None = None
    lowpass: float | None = None
    compensation: int | None = None
    nave: float = 1.0
    n_samples: int = 0
    warnings: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Windows of noise (count, channels, times), and a model that has not seen them."""

    model: "NoiseModel"
    windows: Array


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """A model of the noise: Gaussian, with independent whitened components.

    Attributes:
        whitener: The spatial whitener, as (rank, channels).
        temporal: None for noise that is white in time. Otherwise one temporal covariance for all
            components (k = 1) or one for each (k = rank), as full matrices (k, times, times) or as
            the lags (k, times) of Toeplitz matrices.
        scores: The held-out log-likelihood per value of every model that was tried.
        reason: Why this model was chosen, in words.
    """

    name: str
    whitener: Array = field(repr=False)
    temporal: Array | None = field(default=None, repr=False)
    n_times: int | None = None
    reason: str = ""
    scores: dict[str, float] = field(default_factory=dict, repr=False)
    settings: dict[str, float] = field(default_factory=dict, repr=False)
    origin: Origin = field(default_factory=Origin, repr=False)
    held_out: tuple[HeldOut, ...] = field(default=(), repr=False)
    # Caches what methods have measured on `held_out`, for when the model is used again.
    calibrations: dict[str, Array] = field(default_factory=dict, repr=False)
    guessed: bool = field(default=False, repr=False)  # no noise was measured

    @property
    def rank(self) -> int:
        """The number of whitened components."""
        return len(self.whitener)

    @property
    def ch_names(self) -> tuple[str, ...]:
        """The channels that the model describes, in the order of the whitener's columns."""
        return self.origin.ch_names

    def whiten(self, windows: Array) -> Array:
        """Whiten windows (..., channels, times) in space and time, giving (..., rank, times)."""
        return self._whiten(windows)[0]

    def quadratic_form(self, windows: Array) -> Array:
        """xᵀ C⁻¹ x for each window (..., channels, times)."""
        return np.asarray(np.sum(self.whiten(windows) ** 2, axis=(-2, -1)))

    def log_determinant(self, n_times: int) -> float:
        """log |C| for a window, in SI units, on the subspace that the model spans."""
        return self._whiten(np.zeros((0, self.whitener.shape[1], n_times)))[1]

    def log_likelihood(self, windows: Array) -> float:
        """The mean log-likelihood per value of the windows (..., channels, times)."""
        return float(np.mean(log_likelihoods(self, windows)))

    def sample(self, count: int, n_times: int, seed: int = 0) -> Array:
        """Draw windows (count, channels, times) of this noise."""
        require_length(self, n_times)
        white = np.random.default_rng(seed).standard_normal((self.rank, n_times, count))
        if self.temporal is not None:
            for block, lower in in_time.factors(in_time.crop(self.temporal, n_times), self.rank):
                white[block] = lower @ white[block]
        return np.asarray(mixing(self) @ white.transpose(2, 0, 1))

    @cached_property
    def _own_whiteness(self) -> Whiteness | None:
        """How white the model leaves its own held-out noise, if it has any."""
        return _whiteness_of(self.held_out) if self.held_out else None

    @cached_property
    def _log_volume(self) -> float:
        """Half of log |W Wᵀ|. Large rows go first, so that QR stays exact on mixed units."""
        rows = self.whitener.T[np.argsort(-_column_sizes(self.whitener))]
        return float(np.log(np.abs(np.diag(np.linalg.qr(rows, mode="r")))).sum())

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """`sensor_scales`, and the QR factors of the transposed whitener without those."""
        scale = sensor_scales(self)
        return scale, *np.linalg.qr((self.whitener / scale).T)

    @cached_property
    def _mixing(self) -> Array:
        from scipy.linalg import solve_triangular

        scale, basis, triangle = self._factors
        found = solve_triangular(triangle, basis.T, check_finite=False).T / scale[:, None]
        found.flags.writeable = False
        return np.asarray(found)

    def _whiten(self, windows: Array) -> tuple[Array, float]:
        windows = np.asarray(windows, dtype=float)
        if windows.ndim < 2 or windows.shape[-2] != self.whitener.shape[1]:
            raise InputError(
                f"Windows must have shape (..., {self.whitener.shape[1]}, times), with the "
                f"model's ch_names in order, not {windows.shape}."
            )
        require_length(self, windows.shape[-1])
        white = self.whitener @ windows
        spatial = -2 * self._log_volume * white.shape[-1]
        if self.temporal is None:
            return white, spatial
        flat, timed = in_time.whiten(self.temporal, white.reshape(-1, *white.shape[-2:]))
        return flat.reshape(white.shape), spatial + timed


@reusable
def _whiteness_of(parts: tuple[HeldOut, ...]) -> Whiteness:
    return check_whiteness(part.model.whiten(part.windows) for part in parts)


def log_likelihoods(model: NoiseModel, windows: Array) -> Array:
    """The mean log-likelihood per value of each window (..., channels, times)."""
    white, log_determinant = model._whiten(windows)
    squares = np.einsum("...rt,...rt->...", white, white)
    size = model.rank * white.shape[-1]
    return np.asarray(-0.5 * ((squares + log_determinant) / size + np.log(2 * np.pi)))


def require_length(model: NoiseModel, n_times: int) -> None:
    if model.temporal is not None and n_times > model.temporal.shape[1]:
        raise InputError(
            f"This noise model covers {model.temporal.shape[1]} samples, and the window has "
            f"{n_times}. Fit it again (fit_noise with n_times={n_times}), or shorten the window."
        )


def _column_sizes(whitener: Array) -> Array:
    sizes = np.linalg.norm(whitener, axis=0)
    return np.asarray(np.where(sizes > 1e-12 * sizes.max(), sizes, sizes.max()))


def sensor_scales(model: NoiseModel) -> Array:
    """For each channel, the usual weight that the whitener gives to its type."""
    scale = _column_sizes(model.whitener)
    for kind in set(model.origin.ch_types):
        own = np.array(model.origin.ch_types) == kind
        scale[own] = np.median(scale[own])
    return scale


def mixing(model: NoiseModel) -> Array:
    """The matrix (channels, rank) from whitened components back to the channels."""
    return model._mixing


def on_sensors(model: NoiseModel) -> Array:
    """(channels, rank): as `mixing`, but with all types of sensor on one scale."""
    return np.asarray(sensor_scales(model)[:, None] * mixing(model))


def even_rows(model: NoiseModel) -> Array:
    """Rows (rank, channels) that span the whitener's subspace, with equal weights within a type."""
    scale, basis, _ = model._factors
    return np.asarray(basis.T * scale)


def averaged(model: NoiseModel, nave: float) -> NoiseModel:
    """The noise of an average of `nave` trials."""
    factor = float(np.sqrt(nave / model.origin.nave))
    held_out = tuple(
        HeldOut(replace(part.model, whitener=part.model.whitener * factor), part.windows / factor)
        for part in model.held_out
    )
    origin = replace(model.origin, nave=nave)
    return replace(model, whitener=model.whitener * factor, origin=origin, held_out=held_out)


def at_lower_rate(model: NoiseModel, step: int) -> NoiseModel:
    """The noise of every `step`-th sample."""
    temporal, origin = model.temporal, model.origin
    if temporal is not None:
        temporal = temporal[:, ::step] if temporal.ndim == 2 else temporal[:, ::step, ::step]
    return replace(
        model,
        temporal=None if temporal is None else np.ascontiguousarray(temporal),
        n_times=model.n_times and -(-model.n_times // step),
        origin=replace(
            origin, sfreq=origin.sfreq and origin.sfreq / step, n_samples=origin.n_samples // step
        ),
        held_out=tuple(
            HeldOut(at_lower_rate(part.model, step), part.windows[..., ::step])
            for part in model.held_out
        ),
    )


def after_baseline(model: NoiseModel, n_baseline: int) -> NoiseModel:
    """The noise once the mean of a baseline is subtracted: that mean's error is in every sample."""
    if model.temporal is None or not n_baseline:
        return model
    used = min(n_baseline, model.temporal.shape[1])
    mean = np.full((used, 1), 1 / used)
    variance = in_time.project(in_time.crop(model.temporal, used), mean) * used / n_baseline
    return replace(
        model, temporal=model.temporal + variance.reshape(-1, *[1] * (model.temporal.ndim - 1))
    )


def without(model: NoiseModel, directions: Array, kept: Array) -> NoiseModel:
    """The model with `directions` (channels, n) projected out, on the channels `kept`.

    This is exact if the components share their temporal covariance. Otherwise each new component
    gets the mixture of the covariances that it is made of.
    """
    sizes = _column_sizes(model.whitener)
    dropped = np.delete(np.eye(len(sizes)), kept, axis=1)
    lost = span(np.hstack([directions, dropped]) * sizes[:, None])
    left, values, _ = np.linalg.svd(model.whitener / sizes @ lost, full_matrices=False)
    basis = complement(left[:, values > 1e-5])
    temporal = model.temporal
    if len(basis) == basis.shape[1] and np.array_equal(kept, np.arange(len(sizes))):
        return model
    if temporal is not None and len(temporal) > 1:
        basis = basis @ spectrum(basis.T @ (basis * -np.arange(model.rank)[:, None]))[1]
        temporal = np.tensordot(basis.T**2, temporal, axes=1)
    names, types = model.origin.ch_names, model.origin.ch_types
    origin = replace(
        model.origin,
        ch_names=tuple(names[i] for i in kept) if names else (),
        ch_types=tuple(types[i] for i in kept) if types else (),
    )
    held_out = tuple(
        HeldOut(without(part.model, directions, kept), part.windows[:, kept])
        for part in model.held_out
    )
    whitener = (basis.T @ model.whitener)[:, kept]
    return replace(model, whitener=whitener, temporal=temporal, origin=origin, held_out=held_out)
