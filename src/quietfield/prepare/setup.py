"""Chooses one set of channels for data, noise and lead field, and fits the models on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import mne
import numpy as np

from quietfield.anatomy import grey
from quietfield.anatomy.atlas import Atlas
from quietfield.anatomy.frames import Frames, subject_folder
from quietfield.anatomy.head_points import USUAL_RADIUS
from quietfield.anatomy.parcellations import choose_atlas
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError, option, require_choice, require_range
from quietfield.base.limits import MAX_GRID_POINTS, require_count
from quietfield.core.warning import warn
from quietfield.head.cortex import LOOSE
from quietfield.head.model import background
from quietfield.head.table import LeadField
from quietfield.methods.problem import Method, Problem
from quietfield.methods.spectra import Stretches
from quietfield.noise import null, select
from quietfield.noise.model import NoiseModel, after_baseline, averaged
from quietfield.noise.rank import Scatter
from quietfield.prepare.heads import forward
from quietfield.prepare.heads.choice import Head, is_tabulated, place_head
from quietfield.prepare.heads.coregistration import Coregistration
from quietfield.prepare.noise.choice import (
    NoiseChoice,
    Sampled,
    Unmeasured,
    choose_noise,
    is_window,
)
from quietfield.prepare.options import Options
from quietfield.prepare.recordings import contrast
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.recordings.signal import Signal, Timing, plan, read_signal
from quietfield.prepare.recordings.stretches import stretches
from quietfield.prepare.recordings.trials import Screened, Selection, check_reject, screen
from quietfield.prepare.sensors import channels as chs
from quietfield.prepare.sensors.agreement import unlike_others
from quietfield.prepare.sensors.corrections import corrected_fields
from quietfield.prepare.sensors.electrodes import Electrodes, is_tied, locate, own_positions
from quietfield.prepare.sensors.places import check_comparison
from quietfield.prepare.sites import checked, in_head
from quietfield.prepare.unused import warn_of_unused
from quietfield.read.labels import match

EXPECTED_BASELINE = (1 / 3, 2.0)  # χ² for each degree of freedom
JUDGED_PIECES = 12  # trials, or seconds of a continuous recording
SUBTRACTED = "the subtracted condition"


def check(options: Options) -> None:
    """Refuse options that are invalid whatever the data are."""
    require_choice("noise model", options.noise_model, select.NAMES)
    if options.n_sources is not None:
        require_range("The number of sources", options.n_sources, 0)
    require_choice("source space", options.source_space, ("volume", "cortex"))
    if options.artifacts is not None:
        require_choice("artifacts", options.artifacts, ("auto", "eyes"))
    check_reject(options.reject)
    checked(options.sites)
    require_range("The seed", options.seed, 0)
    require_range("The grid's spacing, in metres,", options.spacing, 1e-9, 0.04)
    if not is_tabulated(options.head):
        count = 4 / 3 * np.pi * (0.8 * USUAL_RADIUS / options.spacing) ** 3
        require_count(count, MAX_GRID_POINTS, "grid points", "Choose a wider spacing.")


@dataclass(frozen=True)
class Eyes:
    """The eyes' `share` of the window's power, and the number of `patterns` that were removed."""

    share: float
    patterns: int


@dataclass(frozen=True, eq=False)
class MappedRun:
    """One of several runs. `mapping` takes its own channels to the common ones.

    `rows` are its own channels' indices among the common ones. The runs' weights sum to 1.
    """

    setup: "Setup"
    nave: float
    rows: Array
    mapping: Array
    weight: float

    @cached_property
    def weighted(self) -> Array:
        return self.weight * self.mapping


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that stays the same from one method, trial or event to the next."""

    options: Options
    recording: Recording
    names: list[str]
    types: Array
    places: Array  # of each channel, in the head frame; NaN if unknown
    head: Head
    grid: Array
    frames: Frames
    atlas: Atlas | None  # None for the template's default, which is found when it is needed
    noise: NoiseModel
    noise_label: str
    noise_times: tuple[float, float] | None  # if the noise lies within the data
    selection: Selection
    minus: Selection | None  # of the condition that is subtracted
    electrodes: Electrodes | None = None
    eyes: Eyes | None = None  # if their fields are projected out of the noise model
    eye_fields: Array | None = None  # (patterns, channels), of blinks and eye movements
    runs: tuple[MappedRun, ...] = ()  # if several were joined; `recording` is then the first

    @cached_property
    def coregistration(self) -> Coregistration | None:
        """None if no sensor has a known place."""
        if self.runs:
            return self.runs[0].setup.coregistration
        if self.head.where is None or not np.isfinite(self.places).any():
            return None
        is_eeg = self.types == "eeg"
        electrodes = self.places[is_eeg]
        if self.electrodes is not None:
            electrodes = self.electrodes.layout(np.array(self.names)[is_eeg].tolist())[0]
        return Coregistration.of(
            self.head.where, self.options.head, electrodes, self.places[~is_eeg]
        )


def prepare(
    recording: Recording, options: Options, methods: Sequence[Method], in_mni: Array | None = None
) -> tuple[Setup, Signal]:
    """Prepare a recording. With `in_mni`, the lead field is computed at those MNI152 points."""
    check(options)
    if checked(options.sites) and (others := [m.name for m in methods if not m.takes_sites]):
        raise InputError(
            f"{others[0]} cannot take {option('site', python='sites')}. Use bayes or dipole-fit."
        )
    info, on_average = recording.info, [method.on_average for method in methods]
    other = None if options.minus is None else wrap(options.minus)
    recordings = [recording] if other is None else contrast.aligned(recording, other)
    noise_window = options.noise if is_window(options.noise) else None
    timing = plan(recordings[0], options.window, options.baseline, noise_window, any(on_average))
    names, electrodes = _placed_channels(info, options)
    places = None if electrodes is None else electrodes.places
    if other is not None:
        names = chs.shared(names, other.info["ch_names"], other.info["bads"], SUBTRACTED)
        check_comparison(info, other.info, names)

    conditions: list[Screened] = []
    for each, what in zip(recordings, ("trials", f"trials of {SUBTRACTED}"), strict=False):
        reject = None if timing.outlined else options.reject
        conditions.append(screen(each, names, (timing.window, timing.baseline), reject, what))
        names = conditions[-1].names
    recordings = [each.recording for each in conditions]
    noise = choose_noise(
        options.noise,
        recordings[0] if other is None else contrast.pooled(*recordings),
        timing,
        options.noise_model,
        any(method.needs_noise for method in methods),
    )
    signal, names = _signal(recordings, names, timing, noise, places)
    head, frames = place_head(options, info, names, electrodes, in_mni)
    if bad := _unlike_others(recordings, names, timing, head):
        names = [name for name in names if name not in bad]
        signal, names = _signal(recordings, names, timing, noise, places)
        head, frames = place_head(options, info, names, electrodes, in_mni)
    chs.name_reference(info, names, chs.deviations(signal.pieces))
    if not all(on_average):
        signal = replace(signal, stretches=_stretches(recordings, names, timing, noise, options))
    types = chs.types_of(info, names)

    warn_of_unused(options, methods, timing, head, electrodes is not None)
    atlas = choose_atlas(options.atlas, _folder(options, head), frames)
    projectors = [*info["projs"], *noise.projectors, *(other.info["projs"] if other else ())]
    removed = chs.removed_directions(info, names, projectors)
    request = select.Request(
        options.noise_model,
        timing.n_times,
        types,
        np.hstack([removed, corrected_fields(info, names, signal.pieces)]),
        Scatter.of(signal.pieces),
        spatial_only=not any(method.temporal for method in methods),
        background=partial(background, head.model),
        lag=timing.lag,
    )
    if isinstance(noise, Sampled) and options.noise_model == "auto" and not any(on_average):
        model = noise.plain_model(names, request)
    else:
        model = noise.model(names, request, signal.pieces)
    span = noise.span if isinstance(noise, Sampled) else None
    noise_times = None if span is None else recordings[0].times(*span)[[0, -1]].tolist()
    return Setup(
        options=options,
        recording=recordings[0],
        names=names,
        types=types,
        places=_places(info, names, types, electrodes),
        head=head,
        grid=head.model.grid(options.spacing),
        frames=frames,
        atlas=atlas,
        electrodes=electrodes,
        noise=model,
        noise_label=noise.label,
        noise_times=None if noise_times is None else (noise_times[0], noise_times[1]),
        selection=conditions[0].selection,
        minus=None if other is None else conditions[1].selection,
    ), signal


def _folder(options: Options, head: Head) -> Path | None:
    """The FreeSurfer subject that was given, or else the one that a surface forward names."""
    if options.subject is not None:
        return subject_folder(options.subject, options.subjects_dir)
    named = None if head.cortex is None else head.cortex.folder
    return Path(named) if named and Path(named).is_dir() else None


def _signal(
    recordings: Sequence[Recording],
    names: list[str],
    timing: Timing,
    noise: NoiseChoice,
    places: dict[str, Array] | None,
) -> tuple[Signal, list[str]]:
    """One condition or the difference of two, on the channels that are good throughout."""
    info, kept = recordings[0].info, np.ones(len(names), dtype=bool)
    signals: list[Signal] = []
    for recording, what in zip(recordings, ("the data", SUBTRACTED), strict=False):
        signal = read_signal(recording, chs.rows_of(info, names), timing)
        if not any(trial.any() for trial in signal.trials):
            raise InputError(
                f"{'The data are' if not signals else 'The subtracted condition is'} zero "
                "throughout the window. Check the window and the channels."
            )
        sizes = chs.deviations(signal.pieces)
        kept &= chs.healthy(info, names, sizes, what, signal.pieces, places)
        signals.append(signal)
    usable = noise.usable(info, [n for n, good in zip(names, kept, strict=True) if good], places)
    signals = [signal.keep(np.isin(names, usable)) for signal in signals]
    return signals[0] if len(signals) == 1 else contrast.difference(*signals), usable


def _unlike_others(
    recordings: Sequence[Recording], names: list[str], timing: Timing, head: Head
) -> dict[str, bool]:
    """The channels that the others do not predict, in pieces from all over the recordings."""
    first, pieces = recordings[0], []
    rows = chs.rows_of(first.info, names)
    for each in recordings:
        parts = [(*timing.context, trial) for trial in range(each.n_trials)]
        if each.kind == "raw":
            second = round(each.sfreq)
            parts = [
                (start, min(start + second, stop), 0)
                for low, stop in each.good
                for start in range(low, stop, second)
            ]
        read = [each.fetch(rows, *part)[0] for part in parts[:: len(parts) // JUDGED_PIECES + 1]]
        pieces += [piece for piece in read if np.isfinite(piece).all()]
    if not pieces:
        return {}
    found = unlike_others(first.info, names, pieces, first.sfreq, head.model)
    if found:
        inverted = [name for name, is_inverted in found.items() if is_inverted]
        warn("channels_unlike_others", channels=list(found), inverted=inverted)
    return found


def _stretches(
    recordings: Sequence[Recording],
    names: list[str],
    timing: Timing,
    noise: NoiseChoice,
    options: Options,
) -> tuple[Stretches, Stretches | None] | None:
    """Unaveraged samples of the window, and of the other condition or else of the noise."""
    if any(each.kind != "raw" and each.n_trials == 1 for each in recordings):
        return None
    reject = options.reject if recordings[0].kind == "raw" else None  # trials are judged already
    data = stretches(recordings[0], timing.window, names, reject, "the data")
    if len(recordings) > 1:
        return data, stretches(recordings[1], timing.window, names, None, SUBTRACTED)
    if isinstance(noise, Unmeasured):
        passband = recordings[0].highpass, recordings[0].lowpass
        return data, replace(data, origin="the neighbouring bands", passband=passband)
    if not isinstance(noise, Sampled):
        return data, None
    check_comparison(recordings[0].info, noise.noise.recording.info, names)
    own, reject = noise.noise, None if options.reject is None else "auto"
    return data, stretches(own.recording, own.span, names, reject, "the noise")


def pose(setup: Setup, signal: Signal) -> Problem:
    """The problem of explaining the trials' average."""
    recording, n_times, n_baseline = setup.recording, len(signal.times), signal.baseline.shape[1]
    nave = signal.nave
    noise = after_baseline(averaged(replace(setup.noise, held_out=()), nave), n_baseline)
    held_out, excess = null.held_out(setup.noise, nave, n_times, n_baseline), 1.0
    is_foreign = setup.noise_times is None and not isinstance(setup.options.noise, Recording)
    if is_foreign and n_baseline >= select.FEWEST_SAMPLES and signal.baseline.any():
        level = float(np.mean((noise.whitener @ signal.baseline) ** 2))
        if not EXPECTED_BASELINE[0] < level < EXPECTED_BASELINE[1]:
            warn("baseline_unlike_noise", ratio=level)
        if level >= EXPECTED_BASELINE[1]:
            excess = level
        if excess > 1 or not len(held_out):
            held_out = null.baseline_windows(signal.baseline, noise, n_times)
    cortex, asked = setup.head.cortex, setup.options.source_space == "cortex"
    return Problem(
        data=signal.average,
        times=signal.times,
        head=setup.head.model,
        noise=noise,
        grid=setup.grid,
        n_sources=setup.options.n_sources,
        sites=in_head(
            setup.options.sites, setup.frames, setup.head.model, setup.options.exact_head
        ),
        seed=setup.options.seed,
        trials=signal.trials if len(signal.trials) > 1 else None,
        conditions=signal.conditions,
        stretches=signal.stretches,
        permutations=signal.permutations,
        held_out=held_out,
        excess=excess,
        quiet=signal.baseline if n_baseline >= select.FEWEST_SAMPLES else signal.average,
        anatomy=partial(grey.expected, setup.frames),
        head_error=setup.head.error,
        cortex=cortex,
        eyes=setup.eye_fields,
        lag=signal.lag if n_baseline >= select.FEWEST_SAMPLES and signal.baseline.any() else None,
        loose=None if cortex is None or not asked else LOOSE if cortex.own else 1.0,
        bandwidth=2 * recording.lowpass / recording.sfreq,
    )


def _placed_channels(info: mne.Info, options: Options) -> tuple[list[str], Electrodes | None]:
    """The chosen channels that the head model can give a lead field for."""
    selection = options.channels
    if selection is None and isinstance(options.noise, NoiseModel):
        selection = sorted(set(options.noise.origin.ch_types) & set(info.get_channel_types()))
    if (selection is None or not len(selection)) and is_tabulated(options.head):
        selection = _covered_kind(options.head, info)
    names = chs.pick(info, selection)
    if is_tabulated(options.head):
        return forward.covered(options.head, info, names), None
    eeg = [
        name for name, kind in zip(names, chs.types_of(info, names), strict=True) if kind == "eeg"
    ]
    if not eeg:
        return names, None
    electrodes = locate(info, eeg, options.montage, is_tied(options.head, options.trans))
    return [name for name in names if name not in eeg or name in electrodes.places], electrodes


def _covered_kind(head: mne.Forward | LeadField, info: mne.Info) -> list[str]:
    """The types of sensor that a table has lead fields for: of MEG if any, as by default."""
    rows = head.ch_names if isinstance(head, LeadField) else head["sol"]["row_names"]
    good = [name for name in info["ch_names"] if name not in info["bads"]]
    kinds = set(chs.types_of(info, match(good, rows)).tolist())
    return sorted(kinds & {"mag", "grad"} or kinds & {"eeg"})


def _places(
    info: mne.Info, names: Sequence[str], types: Array, electrodes: Electrodes | None
) -> Array:
    known = own_positions(info)
    if electrodes is not None:
        known |= {name: place.mean(axis=0) for name, place in electrodes.places.items()}
    to_head = np.eye(4) if info["dev_head_t"] is None else info["dev_head_t"]["trans"]
    coils = transform(
        to_head, np.array([info["chs"][row]["loc"][:3] for row in chs.rows_of(info, names)])
    )
    rows = zip(names, types, coils, strict=True)
    return np.array(
        [
            known.get(name, np.full(3, np.nan)) if kind == "eeg" else coil
            for name, kind, coil in rows
        ]
    )
