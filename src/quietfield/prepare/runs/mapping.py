"""The common channels of several runs, and each run's mapping to them.

Run r has the lead field G_r, and the common channels have the runs' mean lead field G. The mapping
T_r is the identity plus a minimum-norm correction, such that T_r·G_r is close to G. It makes up for
the run's head position, its bad channels and its projectors.

The joint data are Σ w_r·T_r·y_r, with weights that follow the runs' noise. Their lead field is
taken as Σ w_r·T_r·G_r and their noise covariance as Σ w_r²·T_r·C_r·T_rᵀ. Both are exact whatever
the mappings are, so an imperfect mapping does not bias the sources of an average.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array, gram, span, spectrum
from quietfield.head.grid import thin
from quietfield.head.model import BACKGROUND_SPACING, Field
from quietfield.noise import temporal as in_time
from quietfield.noise.model import HeldOut, NoiseModel, averaged, mixing, sensor_scales
from quietfield.prepare.recordings.signal import Signal
from quietfield.prepare.setup import MappedRun, Setup
from quietfield.read.labels import match

REGULARIZATION = 1e-4  # of the correction, as a share of the lead field's mean eigenvalue
# A direction in channel space is kept if the runs together cover this share of one dimension in it.
# Smaller shares come from projectors or Maxwell filters that differ slightly between runs.
LEAST_HELD = 0.3


@dataclass(frozen=True, eq=False)
class CommonChannels:
    """Every channel that is good in any run.

    `scale` brings the types of sensor to a similar size. On channels that are scaled in this way,
    the orthonormal columns of `basis` span what the runs' projectors and references have left.
    """

    names: list[str]
    types: Array
    scale: Array
    basis: Array
    runs: tuple[MappedRun, ...]

    @classmethod
    def of(cls, setups: Sequence[Setup], signals: Sequence[Signal]) -> "CommonChannels":
        names, types, rows = _union(setups)
        first = setups[0]
        by_type = dict(zip(first.types, sensor_scales(first.noise), strict=True))
        scale = np.array([by_type[kind] for kind in types])
        gains = _lead_fields(setups)
        weights = _weights(setups, signals, gains)
        target, shares = np.zeros((len(names), gains[0].shape[1])), np.zeros((len(names), 1))
        held = np.zeros((len(names), len(names)))
        for setup, own, gain, weight in zip(setups, rows, gains, weights, strict=True):
            target[own] += weight * scale[own, None] * gain
            shares[own] += weight
            held[np.ix_(own, own)] += gram(span(scale[own, None] * mixing(setup.noise)))
        values, vectors = spectrum(held)
        basis = vectors[:, values > LEAST_HELD]
        to_common = basis / scale[:, None] @ basis.T
        runs = []
        for setup, signal, own, gain, weight in zip(
            setups, signals, rows, gains, weights, strict=True
        ):
            mapping = to_common @ _mapping(setup, gain, own, target / shares, scale)
            runs.append(MappedRun(setup, signal.nave, own, mapping, float(weight)))
        return cls(names, types, scale, basis, tuple(runs))

    @property
    def places(self) -> Array:
        """Each channel's mean place in the head frame, over the runs that have it."""
        total, shares = np.zeros((len(self.names), 3)), np.zeros((len(self.names), 1))
        for run in self.runs:
            total[run.rows] += run.weight * run.setup.places
            shares[run.rows] += run.weight
        return total / shares

    def noise(self) -> NoiseModel:
        """The noise of the joint average."""
        models = [averaged(run.setup.noise, run.nave) for run in self.runs]
        folds = zip(*(model.held_out for model in models), strict=False)
        scored = set.intersection(*(set(model.scores) for model in models))
        return replace(
            self._summed(models),
            reason="Each run has a model of its own, and their covariances were added.",
            scores={
                name: float(np.mean([model.scores[name] for model in models]))
                for name in models[0].scores
                if name in scored
            },
            held_out=tuple(map(self._held_out, folds)),
        )

    def _summed(self, models: Sequence[NoiseModel]) -> NoiseModel:
        to_basis = self.basis.T * self.scale
        roots = [
            to_basis @ run.weighted @ mixing(m) for run, m in zip(self.runs, models, strict=True)
        ]
        values, vectors = spectrum(gram(np.hstack(roots)))
        kept = values > 1e-10 * values[0]
        whitening = (vectors[:, kept] / np.sqrt(values[kept])).T
        origins = [model.origin for model in models]
        origin = replace(
            origins[0],
            ch_names=tuple(self.names),
            ch_types=tuple(self.types.tolist()),
            nave=sum(each.nave for each in origins),
            n_samples=min(each.n_samples for each in origins),
        )
        richest = max(models, key=lambda m: 0 if m.temporal is None else m.temporal.size)
        return NoiseModel(
            richest.name,
            whitening @ to_basis,
            _mixed_in_time(models, [(whitening @ root) ** 2 for root in roots]),
            richest.n_times,
            origin=origin,
            guessed=any(model.guessed for model in models),
        )

    def _held_out(self, parts: Sequence[HeldOut]) -> HeldOut:
        """Sums of one window from each run. Runs that share their noise give different windows."""
        count = min(len(part.windows) for part in parts)
        length = min(part.windows.shape[2] for part in parts)
        windows = np.zeros((count, len(self.names), length))
        for index, (run, part) in enumerate(zip(self.runs, parts, strict=True)):
            own = part.windows[:count, :, :length]
            windows += run.weighted @ np.roll(own, index * max(count // len(parts), 1), axis=0)
        return HeldOut(self._summed([part.model for part in parts]), windows)


def _union(setups: Sequence[Setup]) -> tuple[list[str], Array, list[Array]]:
    """The sorted names and their types, and where each run's channels stand among them."""
    types: dict[str, str] = {}
    spelt = []
    for setup in setups:
        known = list(types)
        found = match(setup.names, known)
        spelt.append([known[found[name]] if name in found else name for name in setup.names])
        types |= dict(zip(spelt[-1], setup.types.tolist(), strict=True))
    names = sorted(types)
    rows = [np.searchsorted(names, own) for own in spelt]
    return names, np.array([types[name] for name in names]), rows


def _lead_fields(setups: Sequence[Setup]) -> list[Array]:
    """Each run's lead field (channels, 3·points) at the same points, normalised for depth."""
    grid = setups[0].grid
    points, gains = grid[thin(grid, BACKGROUND_SPACING)], []
    for setup in setups:
        axes, gain = Field.of(setup.head.model).at(setup.head.model.confine(points))
        gains.append(axes.mT @ gain)
    sizes = np.linalg.norm(gains[0] * sensor_scales(setups[0].noise), axis=(1, 2), keepdims=True)
    seen = sizes.ravel() > 0
    return [(gain[seen] / sizes[seen]).reshape(-1, gain.shape[2]).T for gain in gains]


def _weights(setups: Sequence[Setup], signals: Sequence[Signal], gains: Sequence[Array]) -> Array:
    """The inverse variance with which each run measures a typical dipole's moment, summing to 1."""
    powers = []
    for setup, signal, gain in zip(setups, signals, gains, strict=True):
        whitened = setup.noise.whitener @ gain
        at_points = np.sum(whitened**2, axis=0).reshape(-1, 3).sum(axis=1)
        powers.append(at_points * signal.nave / setup.noise.origin.nave)
    ratios = np.median(np.array(powers) / powers[0], axis=1)
    return np.asarray(ratios / ratios.sum())


def _mapping(setup: Setup, gain: Array, rows: Array, target: Array, scale: Array) -> Array:
    """(common channels, own channels): from a run's data to the scaled channels of `target`."""
    projector = scale[rows, None] * mixing(setup.noise) @ setup.noise.whitener
    seen = projector @ gain
    missing = target.copy()
    missing[rows] -= seen
    covariance = gram(seen)
    covariance += REGULARIZATION * np.trace(covariance) / len(rows) * np.eye(len(rows))
    mapping = np.linalg.solve(covariance, seen @ missing.T).T
    mapping[rows] += np.eye(len(rows))
    return np.asarray(mapping @ projector)


def _mixed_in_time(models: Sequence[NoiseModel], shares: Sequence[Array]) -> Array | None:
    """Each joint component gets the mixture of the temporal covariances that it is made of.

    `shares` are each run's (joint components, own components). A run whose model is only spatial
    is taken to be like the others in time.
    """
    known = [(m.temporal, s) for m, s in zip(models, shares, strict=True) if m.temporal is not None]
    if not known:
        return None
    length = min(temporal.shape[1] for temporal, _ in known)
    is_dense = any(temporal.ndim == 3 for temporal, _ in known)
    is_shared = all(len(temporal) == 1 for temporal, _ in known)
    parts, weights = [], []
    for temporal, share in known:
        cropped = in_time.crop(temporal, length)
        parts.append(in_time.dense(cropped) if is_dense else cropped)
        own = share.sum(axis=1, keepdims=True) if len(temporal) == 1 else share
        weights.append(own.mean(axis=0, keepdims=True) if is_shared else own)
    mixture = np.hstack(weights) + 1e-12
    return np.tensordot(mixture / mixture.sum(axis=1, keepdims=True), np.concatenate(parts), axes=1)
