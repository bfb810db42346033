"""One person's summary: all that the group's analysis needs of them, and small enough to keep."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array, gram, spectrum
from quietfield.base.errors import InputError
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.warning import collect_diagnostics
from quietfield.group import magnitude
from quietfield.group.conditions import Conditions, noise_scales
from quietfield.group.contrasts import is_difference
from quietfield.group.lattice import grey_points
from quietfield.head.table import Table
from quietfield.noise import temporal as in_time
from quietfield.noise.model import even_rows, mixing
from quietfield.noise.select import FEWEST_SAMPLES
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording, seconds
from quietfield.prepare.setup import Setup

MOST_COMPONENTS = 64  # sources vary too much between people for finer patterns to help
BINS, BIN, MOST_BINS = 16, 0.01, 100  # a window's fewest bins, their length in s, and the most
MOST_SAMPLES = 400  # of a whole epoch; more are averaged
TEST_SPACING = 0.024  # metres between the points at which the group is tested

Span = tuple[int, slice]  # a contrast's index, and some of the window's bins


@dataclass(frozen=True, kw_only=True)
class Processing:
    """What a methods section says of a person's data. `baseline_ms` is None if they have none."""

    sfreq_hz: float
    highpass_hz: float
    lowpass_hz: float
    baseline_ms: tuple[float, float] | None
    eyes_removed: bool


@dataclass(frozen=True, eq=False)
class Person:
    """One person's data, in whitened components, and their lead field.

    Attributes:
        table, operator: The lead field at the group's grid points, along MNI152's axes, is `table @
            operator.T`. People with the same montage and no digitised head have equal tables.
        conditions: (conditions, components, times), the whole epochs. The noise has unit variance
            in the first condition minus the second, or in the only condition.
        window: (conditions, components, bins), the same data in the window's time bins.
        weights: (contrasts, conditions).
        temporal: The noise's covariance between bins.
        sensors: The covariance of an error of equal size on each sensor.
        whitener: Maps the `channels`, with each type scaled to a similar size, to the components.
        background: The noise's covariance on those channels.
        mark: (channels, times), the first contrast, which is used to recognise duplicates.
        variances: Each condition's noise variance before time 0. Empty if it cannot be measured.
        above_baseline: For each contrast that is not a difference, by index, the result of
            `magnitude.above_baseline` at the tested points. Only MEG has it.
        levels: For each type of sensor, each condition's typical standard deviation over time.
        identity: A hash of the person's name in the header, or empty.
    """

    table: Array
    operator: Array
    times: Array
    conditions: Array
    window: Array
    weights: Array
    temporal: Array
    sensors: Array
    whitener: Array
    background: Array
    channels: tuple[str, ...]
    modality: str
    mark: Array
    trials: tuple[float, ...]
    variances: Array
    above_baseline: dict[str, Array]
    head: str
    own_mni: bool
    measured: bool  # whether the sensor positions were measured, not a standard montage's
    noise_measured: bool
    levels: dict[str, list[float]]
    identity: str
    processing: Processing
    warnings: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def effects(self) -> Array:
        """(contrasts, components, bins)."""
        return np.tensordot(self.weights, self.window, 1)

    @property
    def effect(self) -> Array:
        """(components, bins): the first contrast, which is the only one after `cut_to`."""
        return np.tensordot(self.weights[0], self.window, 1)

    def gain(self, numbers: Array | slice) -> Array:
        """The lead field (..., 3, components) at the grid points with those indices."""
        own = self.table[numbers].astype(np.float32)
        rows = own.reshape(-1, own.shape[-1]) @ self.operator.T.astype(np.float32)
        return np.asarray(rows).reshape(*own.shape[:-1], -1)

    def cut_to(self, spans: Sequence[Span]) -> "Person":
        """A copy whose only effect is those `spans` joined in time, each scaled to unit noise.

        `conditions` becomes the identity, so that it records any further whitening of the
        components.
        """
        effects = self.effects / noise_scales(self.weights, np.array(self.trials))[:, None, None]
        return replace(
            self,
            conditions=np.eye(len(self.operator))[None],
            window=np.hstack([effects[contrast][:, bins] for contrast, bins in spans])[None],
            weights=np.ones((1, 1)),
            temporal=block_diag(*(self.temporal[bins, bins] for _, bins in spans)),
        )


def bin_edges(window: object) -> Array:
    """The time bins' edges. They depend only on the window, so all sampling rates share them."""
    first, last = seconds(window, "window of a group", np.nan, np.nan)
    if first > last:
        raise InputError(
            f"The window ({first:g} to {last:g} s) is reversed. Give the earlier first."
        )
    count = int(np.clip(round((last - first) / BIN), BINS, MOST_BINS)) if last > first else 1
    return np.linspace(first, last, count + 1)


def binning(times: Array, edges: Array) -> Array:
    """The matrix (bins, times) that averages linearly interpolated samples over each bin."""
    fine = int(np.clip(2 * len(times) / (len(edges) - 1), 4, 64))
    at = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(fine) + 0.5) / fine
    index = np.interp(at, times, np.arange(len(times)))
    low, weights = np.floor(index).astype(int), np.zeros((len(at), len(times) + 1))
    np.add.at(weights, (np.arange(len(at))[:, None], low), 1 - (index - low))
    np.add.at(weights, (np.arange(len(at))[:, None], low + 1), index - low)
    return np.asarray(weights[:, :-1] / fine)


def summarize(recordings: Sequence[Recording], weights: Array, options: Options) -> Person:
    """Summarise a person from each condition's recording. `weights` is (contrasts, conditions)."""
    edges = bin_edges(options.window)
    with collect_diagnostics() as diagnostics:
        found = Conditions.of(recordings, weights, options)
    # A group's test needs no measured noise, so that warning does not apply.
    diagnostics = {text: each for text, each in diagnostics.items() if each.code != "noise_guessed"}
    setup, signal, noise, plain = found.setup, found.signal, found.noise, found.noise_with_eyes
    to_channels = mixing(plain)
    table, operator = _lead_field(setup, noise.whitener)
    inside = np.isin(signal.context_times, signal.times)
    bins = binning(signal.times, edges)
    white = noise.whitener @ found.averages
    temporal = gram(bins)
    if noise.temporal is not None:
        mean = in_time.crop(noise.temporal, len(signal.times)).mean(axis=0, keepdims=True)
        temporal = bins @ in_time.dense(mean)[0] @ bins.T
    passed = to_channels @ plain.whitener @ np.tensordot(weights[0], found.averages, 1)
    sizes = np.linalg.norm(to_channels, axis=1)
    sizes = np.array([sizes[setup.types == kind].mean() for kind in setup.types])
    person = Person(
        table=table,
        operator=operator,
        times=_thinned(signal.context_times),
        conditions=_thinned(white).astype(np.float32),
        window=white[..., inside] @ bins.T,
        weights=weights,
        temporal=temporal,
        sensors=gram(noise.whitener * sizes),
        whitener=(noise.whitener * sizes).astype(np.float32),
        background=gram(to_channels / sizes[:, None]).astype(np.float32),
        channels=tuple(setup.names),
        modality=" and ".join(sorted({"EEG" if t == "eeg" else "MEG" for t in setup.types})),
        mark=_thinned(passed).astype(np.float32),
        trials=tuple(round(float(count), 3) for count in found.trials),
        variances=_variances(found),
        above_baseline=_above_baseline(found, weights, table, edges),
        head=setup.head.description.kind,
        own_mni=setup.frames.to_mni is not None,
        measured=setup.head.measured,
        noise_measured=not plain.guessed,
        levels=_levels(found.averages, setup.types),
        identity=identity_of(recordings[0]),
        processing=_processing(found, recordings[0]),
        warnings=tuple(diagnostics),
        diagnostics=tuple(diagnostics.values()),
    )
    return _reduced(person)


def _variances(found: Conditions) -> Array:
    """Each condition's relative noise, from its baseline, since files often lack trial counts."""
    before = found.signal.context_times < 0
    if before.sum() < FEWEST_SAMPLES:
        return np.zeros(0)
    variances = np.var(even_rows(found.noise) @ found.averages[..., before], axis=2).sum(axis=1)
    return np.asarray(variances / variances[0]) if variances.all() else np.zeros(0)


def _above_baseline(
    found: Conditions, weights: Array, table: Array, edges: Array
) -> dict[str, Array]:
    responses = [index for index, own in enumerate(weights) if not is_difference(own)]
    if not responses or np.all(found.setup.types == "eeg"):
        return {}
    rows = even_rows(found.noise)
    gain = table[grey_points(TEST_SPACING)] @ _lead_field(found.setup, rows)[1].T
    times = _thinned(found.signal.context_times)
    data = _thinned(rows @ np.tensordot(weights, found.averages, 1))
    bins = binning(times, edges)
    sizes = {str(n): magnitude.above_baseline(gain, data[n], times, bins) for n in responses}
    return {index: own.astype(np.float32) for index, own in sizes.items() if own is not None}


def _processing(found: Conditions, recording: Recording) -> Processing:
    baseline = found.baseline
    return Processing(
        sfreq_hz=float(recording.sfreq),
        highpass_hz=float(recording.highpass),
        lowpass_hz=float(recording.lowpass),
        baseline_ms=None if baseline is None else (1e3 * baseline[0], 1e3 * baseline[1]),
        eyes_removed=found.setup.eyes is not None,
    )


def _levels(conditions: Array, types: Array) -> dict[str, list[float]]:
    deviations = np.maximum(conditions.std(axis=2), 1e-30)
    return {
        kind: np.median(deviations[:, types == kind], axis=1).tolist()
        for kind in np.unique(types).tolist()
    }


def identity_of(recording: Recording) -> str:
    """A hash of the header's identity. It is empty for the ID 0, which `anonymize` leaves."""
    subject = recording.info["subject_info"] or {}
    if subject.get("his_id") in (None, "", "0"):
        return ""
    parts = [subject.get(key) for key in ("his_id", "first_name", "last_name", "birthday")]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _lead_field(setup: Setup, whitener: Array) -> tuple[Array, Array]:
    head = setup.head.model
    assert isinstance(head, Table)
    left, _, right = np.linalg.svd(from_head(setup.frames, "mni152")[:3, :3])
    return _in_half(left @ right @ head.visible @ head.values, whitener @ head.mixing)


def _in_half(values: Array, operator: Array) -> tuple[Array, Array]:
    """Half precision keeps three digits, which is more than any head model has."""
    sizes = np.maximum(np.abs(values).max(axis=(0, 1)), 1e-300) / 1e3
    return (values / sizes).astype(np.float16), operator * sizes


def _thinned(values: Array) -> Array:
    every = -(-values.shape[-1] // MOST_SAMPLES)
    whole = values[..., : values.shape[-1] // every * every]
    return np.asarray(whole.reshape(*values.shape[:-1], -1, every).mean(axis=-1))


def _reduced(person: Person) -> Person:
    """The summary reduced to the components in which sources stand out most from the noise."""
    if person.table.shape[2] <= MOST_COMPONENTS + 2:
        return person
    gain = person.gain(slice(None))
    rows = gain.reshape(-1, gain.shape[2])
    axes = spectrum(gram((rows / np.abs(rows).max()).T).astype(float))[1][:, :MOST_COMPONENTS]
    values = (rows @ axes.astype(np.float32)).reshape(len(gain), 3, -1)
    table, operator = _in_half(values, np.eye(axes.shape[1]))
    return replace(
        person,
        table=table,
        operator=operator,
        conditions=(axes.T @ person.conditions).astype(np.float32),
        window=axes.T @ person.window,
        whitener=(axes.T @ person.whitener).astype(np.float32),
        sensors=axes.T @ person.sensors @ axes,
    )


def joined(runs: Sequence[Person]) -> Person:
    """Join one person's runs by stacking them, as if they were more sensors."""
    first = runs[0]
    if len(runs) == 1:
        return first
    times = first.times[
        (first.times >= max(r.times[0] for r in runs) - 1e-9)
        & (first.times <= min(r.times[-1] for r in runs) + 1e-9)
    ]

    def at_times(values: Array, run: Person) -> Array:
        resampled = np.apply_along_axis(lambda y: np.interp(times, run.times, y), -1, values)
        return resampled.astype(np.float32)

    is_measured = all(run.variances.size for run in runs)
    said = {
        text: each for run in runs for text, each in zip(run.warnings, run.diagnostics, strict=True)
    }
    return _reduced(
        replace(
            first,
            table=np.concatenate([run.table for run in runs], axis=2),
            operator=block_diag(*(run.operator for run in runs)),
            times=times,
            conditions=np.concatenate([at_times(run.conditions, run) for run in runs], axis=1),
            mark=at_times(first.mark, first),
            noise_measured=all(run.noise_measured for run in runs),
            window=np.concatenate([run.window for run in runs], axis=1),
            temporal=np.mean([run.temporal for run in runs], axis=0),
            sensors=block_diag(*(run.sensors for run in runs)),
            whitener=np.zeros((sum(len(run.operator) for run in runs), 0), np.float32),
            background=np.zeros((0, 0), np.float32),
            modality=" and ".join(sorted({m for run in runs for m in run.modality.split(" and ")})),
            trials=tuple(np.sum([run.trials for run in runs], axis=0).tolist()),
            variances=np.mean([r.variances for r in runs], axis=0) if is_measured else np.zeros(0),
            above_baseline={
                index: np.mean([run.above_baseline[index] for run in runs], axis=0)
                for index in first.above_baseline
                if all(index in run.above_baseline for run in runs)
            },
            warnings=tuple(said),
            diagnostics=tuple(said.values()),
        )
    )
