"""One person's share of a group's work: all that the last step needs, and small enough to keep."""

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
from quietfield.group.lattice import lattice
from quietfield.head.table import Table
from quietfield.methods.dipoles.dipole_fit import DipoleFit
from quietfield.noise import temporal as in_time
from quietfield.noise.model import mixing
from quietfield.noise.select import FEWEST_SAMPLES
from quietfield.prepare.noise.choice import is_window
from quietfield.prepare.options import Options
from quietfield.prepare.pipeline import Prepared
from quietfield.prepare.recordings.recording import Recording, seconds
from quietfield.prepare.setup import Setup, pose

MOST_COMPONENTS = 64  # people's sources scatter too widely for finer patterns to tell more
BINS, BIN, MOST_BINS = 16, 0.01, 64  # of a window: the fewest, their length in s, and the most
MOST_SAMPLES = 400  # of a whole response; more are averaged


@dataclass(frozen=True, eq=False)
class Person:
    """Data are in components whose noise has unit variance in the effect.

    The lead field at the lattice's points, along MNI152's axes, is `table` @ `operator`.T. People
    with one montage and no digitised head have equal tables. `conditions` (1 or 2, components,
    times) are the whole responses, `window` the same in the window's bins, and `temporal` the
    noise's covariance between bins. `sensors` is the covariance of an equal error on each sensor.
    `whitener` leads from the `channels`, each type at a like size, to the components. On those
    channels `background` is the noise's covariance, and `mark` (channels, times) the whole effect.
    `levels` has, for each type of sensor, each condition's usual deviation over time. `identity` is
    a digest of the person's name in the header, or empty.
    """

    table: Array
    operator: Array
    times: Array
    conditions: Array
    window: Array
    temporal: Array
    sensors: Array
    whitener: Array
    background: Array
    channels: tuple[str, ...]
    modality: str
    mark: Array
    trials: tuple[float, ...]
    head: str
    own_mni: bool
    measured: bool  # whether the sensors' places are this person's, and not a standard montage's
    depth_error: float
    noise_measured: bool
    levels: dict[str, list[float]]
    identity: str
    warnings: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def effect(self) -> Array:
        """(components, bins): the first condition, less the second if there is one."""
        return np.asarray(self.window[0] - self.window[1:].sum(axis=0), dtype=float)

    def gain(self, numbers: Array | slice) -> Array:
        """(..., 3, components) at those of the lattice's points."""
        own = self.table[numbers].astype(np.float32)
        rows = own.reshape(-1, own.shape[-1]) @ self.operator.T.astype(np.float32)
        return np.asarray(rows).reshape(*own.shape[:-1], -1)


def bin_edges(window: object) -> Array:
    """They follow from the window alone, so people at any sampling rate share them."""
    first, last = seconds(window, "window of a group", np.nan, np.nan)
    if first > last:
        raise InputError(
            f"The window ({first:g} to {last:g} s) is reversed. Give the earlier first."
        )
    count = int(np.clip(round((last - first) / BIN), BINS, MOST_BINS)) if last > first else 1
    return np.linspace(first, last, count + 1)


def binning(times: Array, edges: Array) -> Array:
    """(bins, times): the mean over each bin of the line through the samples."""
    fine = int(np.clip(2 * len(times) / (len(edges) - 1), 4, 64))
    at = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(fine) + 0.5) / fine
    index = np.interp(at, times, np.arange(len(times)))
    low, weights = np.floor(index).astype(int), np.zeros((len(at), len(times) + 1))
    np.add.at(weights, (np.arange(len(at))[:, None], low), 1 - (index - low))
    np.add.at(weights, (np.arange(len(at))[:, None], low + 1), index - low)
    return np.asarray(weights[:, :-1] / fine)


def summarize(recording: Recording, options: Options) -> Person:
    edges = bin_edges(options.window)
    if recording.kind == "raw":
        raise InputError("A group takes averages or epochs. Cut the recording into trials.")
    options = _with_noise(recording, options)
    with collect_diagnostics() as diagnostics:
        prepared = Prepared.of(recording, options, [DipoleFit()], lattice().points)
        setup, problem = prepared.posed()
        signal, noise = prepared.signal, problem.noise
        plain = noise if setup.eyes is None else pose(prepared.setup, signal).noise
        whole = [signal.context]
        if options.minus is not None:
            first = prepared.with_data(setup.recording).signal.context
            whole = [first, first - signal.context]
    # The test of a group needs no measure of the noise, so that warning is not true of it.
    diagnostics = {text: each for text, each in diagnostics.items() if each.code != "noise_guessed"}
    to_channels = mixing(plain)
    table, operator = _lead_field(setup, noise.whitener)
    inside = np.isin(signal.context_times, signal.times)
    bins, white = binning(signal.times, edges), noise.whitener @ np.array(whole)
    temporal = gram(bins)
    if noise.temporal is not None:
        mean = in_time.crop(noise.temporal, len(signal.times)).mean(axis=0, keepdims=True)
        temporal = bins @ in_time.dense(mean)[0] @ bins.T
    passed = to_channels @ plain.whitener @ signal.context
    sizes = np.linalg.norm(to_channels, axis=1)
    sizes = np.array([sizes[setup.types == kind].mean() for kind in setup.types])
    trials = [setup.selection.used * recording.nave]
    if setup.minus is not None:
        trials.append(1 / max(1 / signal.nave - 1 / trials[0], 1e-12))
    person = Person(
        table=table,
        operator=operator,
        times=_thinned(signal.context_times),
        conditions=_thinned(white).astype(np.float32),
        window=white[..., inside] @ bins.T,
        temporal=temporal,
        sensors=gram(noise.whitener * sizes),
        whitener=(noise.whitener * sizes).astype(np.float32),
        background=gram(to_channels / sizes[:, None]).astype(np.float32),
        channels=tuple(setup.names),
        modality=" and ".join(sorted({"EEG" if t == "eeg" else "MEG" for t in setup.types})),
        mark=_thinned(passed).astype(np.float32),
        trials=tuple(round(float(count), 3) for count in trials),
        head=setup.head.description.kind,
        own_mni=setup.frames.to_mni is not None,
        measured=setup.head.measured,
        depth_error=setup.head.error.depth,
        noise_measured=not plain.guessed,
        levels=_levels(np.array(whole), setup.types),
        identity=_identity(recording),
        warnings=tuple(diagnostics),
        diagnostics=tuple(diagnostics.values()),
    )
    return _reduced(person)


def _with_noise(recording: Recording, options: Options) -> Options:
    """The options, with a noise of last resort for data that have no baseline and were given none.

    People are the units of the test, so the noise only weighs their sensors. Epochs show it in how
    their trials differ from their mean. For an average it is taken as white.
    """
    from_baselines = options.noise is None or (
        isinstance(options.noise, list | tuple) and not is_window(options.noise)
    )
    if not from_baselines or recording.before_zero[1] >= FEWEST_SAMPLES:
        return options
    count = recording.n_trials
    if count == 1 or options.noise_model == "white":
        return replace(options, noise_model="white") if options.noise_model == "auto" else options
    every_row = np.arange(len(recording.info["chs"]))
    trials = (recording.fetch(every_row, 0, recording.n_times, n)[0] for n in range(count))
    mean = np.asarray(sum(trials)) / count

    def fetch(rows: Array, start: int, stop: int, trial: int | None = None) -> Array:
        apart = recording.fetch(rows, start, stop, trial) - mean[rows, start:stop]
        return np.asarray(apart * np.sqrt(count / (count - 1)))

    return replace(options, noise=replace(recording, fetch=fetch))


def _levels(conditions: Array, types: Array) -> dict[str, list[float]]:
    deviations = np.maximum(conditions.std(axis=2), 1e-30)
    return {
        kind: np.median(deviations[:, types == kind], axis=1).tolist()
        for kind in np.unique(types).tolist()
    }


def _identity(recording: Recording) -> str:
    """MNE's `anonymize` leaves the ID 0, which is nobody's."""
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
    """To the components in which sources stand out most from the noise."""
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
    """Runs of one person, as more sensors that see the same sources."""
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
            warnings=tuple(said),
            diagnostics=tuple(said.values()),
        )
    )
