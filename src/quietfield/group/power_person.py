"""One person's summary for a test of rhythms: log power, time-frequency and edges by condition.

Filters are fitted to all conditions together, so a difference cannot come from the filters. Power
is the mean of the logarithm over pieces of one length. The logarithm of the mean would be lower
in the condition with less data, and a group's test would find that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, option, require_choice
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.warning import collect_diagnostics, warn
from quietfield.group.lattice import lattice
from quietfield.group.person import Processing, binning, identity_of
from quietfield.group.power_conditions import Segmented, cropped, tiled
from quietfield.group.power_filters import common_filters, fixed_filters
from quietfield.head.table import Table
from quietfield.methods.fourier import Band
from quietfield.methods.linear.dics import Dics
from quietfield.methods.spectra import tapered_waves
from quietfield.noise.model import even_rows
from quietfield.oscillations import analysis
from quietfield.oscillations.areas import AreaFields
from quietfield.oscillations.bands import BANDS, SEGMENT_CYCLES, as_band, in_hz
from quietfield.oscillations.connectivity import KINDS, connectivity
from quietfield.oscillations.signals import Signals, extract, sensor_covariance, without_artefacts
from quietfield.oscillations.wavelets import mean_log_power
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording
from quietfield.prepare.sensors.channels import rows_of

POWER, TIME_FREQUENCY = "power", "time-frequency"
PIECE = 2.0  # seconds: the longest piece whose power is taken
FREQUENCIES = np.array([4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 18, 20, 23, 26, 30, 35, 40, 45])
STEP, MOST_STEPS = 0.025, 48  # time-frequency bins; the step (s) doubles until they are few enough
FEWEST_PIECES = 4  # of each condition, for connectivity
NAM2_DB = 180.0  # 1 (A·m)² in dB over 1 nAm²


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What is measured in each person: with `dics` its band on a grid, or else by atlas area.

    With `usual`, the standard bands are measured as well as `bands`. `band` is the band for
    `connectivity`.
    """

    dics: Dics | None = None
    bands: tuple[tuple[str, Band], ...] = ()
    usual: bool = False
    relative: bool = False
    connectivity: tuple[str, ...] = ()
    band: str | None = None

    def __post_init__(self) -> None:
        for kind in self.connectivity:
            require_choice("kind of connectivity", kind, KINDS)

    @classmethod
    def for_areas(
        cls,
        bands: Mapping[str, Band] | None,
        band: str | Band | None,
        kinds: Sequence[str],
        relative: bool,
    ) -> "Wanted":
        """Add the connectivity's `band` to `bands`. With neither, use the standard bands."""
        named = dict(bands or {})
        if isinstance(band, str):
            require_choice("band", band, list(BANDS | named))
            named[band] = (BANDS | named)[band]
        elif band is not None:
            hertz = as_band(band, option("band"))
            band = next((name for name, own in named.items() if own == hertz), band_name(hertz))
            named[band] = hertz
        return cls(
            bands=tuple(named.items()), usual=not named, relative=bool(relative),
            connectivity=tuple(dict.fromkeys(kinds)), band=band,
        )  # fmt: skip

    @classmethod
    def for_dics(cls, method: Dics) -> "Wanted":
        band = method._required_band()
        relative = method.map == "relative-power"
        return cls(dics=method, bands=((band_name(band), band),), relative=relative)


def band_name(band: Band) -> str:
    return next((name for name, own in BANDS.items() if own == band), in_hz(band))


@dataclass(frozen=True, eq=False)
class Measure:
    """One measure's values.

    `values` is (conditions, places) for power, (conditions, areas, frequencies, times) for
    time-frequency, and (conditions, areas, areas) for connectivity. In a group there is a first
    axis of people. Power is in dB relative to 1 nAm², or to the power in `broadband`.
    """

    kind: str
    band: str | None
    hertz: Band | None
    values: Array
    frequencies: Array | None = None
    times: Array | None = None
    broadband: Band | None = None

    @property
    def name(self) -> str:
        return self.kind if self.band is None else f"{self.band} {self.kind}"


@dataclass(frozen=True, eq=False)
class AreaLayout:
    """What a group needs of `Areas`. `separable` is the share of people in whom a pair is so."""

    atlas: str
    names: list[str]
    centres: Array
    painted: Array
    separable: Array


@dataclass(frozen=True, eq=False)
class PowerPerson:
    """One person's summary for a test of rhythms.

    If there is a `reference`, its values follow the conditions': the `baseline` of each, or one
    recording of `noise`. `piece` is the length of the pieces in seconds, and `active` has the times
    of the epochs that were measured. `trials` counts trials, or segments if there are no `active`
    times. The rest is as in `Person`.
    """

    measures: list[Measure]
    areas: AreaLayout | None
    reference: str | None
    piece: float
    active: tuple[float, float] | None
    channels: tuple[str, ...]
    modality: str
    mark: Array
    trials: tuple[float, ...]
    head: str
    own_mni: bool
    levels: dict[str, list[float]]
    identity: str
    processing: Processing
    warnings: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()


def summarize_power(
    recordings: Sequence[Recording], options: Options, wanted: Wanted, needs_reference: bool
) -> PowerPerson:
    """With `needs_reference`, the baseline or the recording of noise is measured too, if any."""
    with collect_diagnostics() as diagnostics:
        in_mni = None if wanted.dics is None else lattice().points
        found = Segmented.of(recordings, options, needs_reference, in_mni)
        setup, first = found.setup, found.conditions[0].recording
        bands, broadband = _bands(found, wanted)
        rows = rows_of(first.info, setup.names)
        weights, areas = _filters(found, rows, broadband, wanted)
        whole = []
        for segments in found.conditions:
            signals = extract(
                segments, lambda some: weights @ some.read(rows, 0, some.n_times), broadband[1], []
            )
            if options.reject == "auto":
                signals = without_artefacts(signals, broadband, segments.noun)
            whole.append(signals)
        sides = [cropped(each, found.active) for each in whole]
        if found.baseline is not None:
            sides += [cropped(each, found.baseline) for each in whole]
        is_absolute = needs_reference and len(sides) == len(recordings)
        measures, piece = _powers(found, sides, bands, broadband, wanted, is_absolute)
        if areas is not None:
            measures += _over_time(found, whole, broadband) + _edges(sides, bands, wanted)
    samples = [_some_samples(each.recording, rows) for each in found.conditions]
    baseline = found.baseline
    return PowerPerson(
        measures=measures,
        areas=areas,
        reference="noise" if found.has_noise else None if baseline is None else "baseline",
        piece=piece,
        active=found.active,
        channels=tuple(setup.names),
        modality=" and ".join(sorted({"EEG" if t == "eeg" else "MEG" for t in setup.types})),
        mark=samples[0][0, :, :32].astype(np.float32),
        trials=tuple(float(len(each.values)) for each in sides),
        head=setup.head.description.kind,
        own_mni=setup.frames.to_mni is not None,
        levels={
            kind: [float(np.median(own[:, setup.types == kind].std(axis=2))) for own in samples]
            for kind in np.unique(setup.types).tolist()
        },
        identity=identity_of(recordings[0]),
        processing=Processing(
            sfreq_hz=float(first.sfreq),
            highpass_hz=float(first.highpass),
            lowpass_hz=float(first.lowpass),
            baseline_ms=None if baseline is None else (1e3 * baseline[0], 1e3 * baseline[1]),
            eyes_removed=setup.eyes is not None,
        ),
        warnings=tuple(diagnostics),
        diagnostics=tuple(diagnostics.values()),
    )


def _some_samples(recording: Recording, rows: Array) -> Array:
    some = recording.take(np.linspace(0, recording.n_trials - 1, 3).astype(int))
    return some.read(rows, 0, some.n_times)


def _bands(found: Segmented, wanted: Wanted) -> tuple[dict[str, Band], Band]:
    """The bands that all conditions can measure, and the range of frequencies that holds them."""
    each = [analysis.coverage(segments) for segments in found.conditions]
    spans = [times[1] - times[0] for times in (found.active, found.baseline) if times]
    covered = replace(
        min(each, key=lambda own: own.duration),
        passband=(max(own.passband[0] for own in each), min(own.passband[1] for own in each)),
        segment=min([each[0].segment, *spans]),
    )
    bands = (covered.usual_bands() if wanted.usual else {}) | dict(wanted.bands)
    if not bands:
        raise InputError(
            f"The window or the baseline lasts {covered.segment:.3g} s, which is too short for "
            "any of the usual bands. Give longer ones."
        )
    for low, high in bands.values():
        # As for one person, dics needs only one cycle, and warns that the band is blurred.
        enough = wanted.dics is not None and covered.segment * (low + high) / 2 >= 1
        (replace(covered, segment=np.inf) if enough else covered).require((low, high))
        if enough and covered.segment * (high - low) < 1:
            length = 1e3 * covered.segment
            warn(
                "band_blurred", what="the window or baseline", length_ms=length, band_hz=(low, high)
            )
    return bands, covered.broadband(bands)


def _filters(
    found: Segmented, rows: Array, broadband: Band, wanted: Wanted
) -> tuple[Array, AreaLayout | None]:
    """A filter for each area; or for dics, the rows that apply the projectors and scale sensors."""
    if wanted.dics is not None:
        return even_rows(found.setup.noise), None
    # Slow waves dominate the broadband component, so a band tested alone gets its own filters.
    is_alone = len(wanted.bands) == 1 and not wanted.usual
    covariance = sensor_covariance(
        found.pooled, rows, wanted.bands[0][1] if is_alone else broadband
    )
    weights, own = AreaFields.of(found.setup).filters(covariance)
    return weights, AreaLayout(own.atlas, own.names, own.centres, own.painted, 1.0 * own.separable)


def _powers(
    found: Segmented,
    sides: list[Signals],
    bands: Mapping[str, Band],
    broadband: Band,
    wanted: Wanted,
    is_absolute: bool,
) -> tuple[list[Measure], float]:
    """Each band's log power by Slepian tapers, and the length of the pieces in seconds."""
    sfreq, lowest = sides[0].sfreq, min(low for low, _ in bands.values())
    longest = round(max(PIECE, SEGMENT_CYCLES / lowest) * sfreq)
    length = min(longest, *(side.values.shape[2] for side in sides))
    pieces = [tiled(side, length) for side in sides]

    def coefficients(band: Band) -> list[Array]:
        count = max(1, round(length / sfreq * (band[1] - band[0])) - 1)
        waves = tapered_waves(band, length / sfreq, sfreq, count)
        return [own @ np.hstack([waves.real, waves.imag]) for own in pieces]

    filters = None
    if wanted.dics is not None and is_absolute:
        filters = fixed_filters(_gain(found))
    elif wanted.dics is not None:
        fitted = coefficients(broadband if wanted.relative else wanted.dics._required_band())
        filters = common_filters(_gain(found), np.vstack(fitted), wanted.dics.regularization)

    def decibels(band: Band) -> Array:
        return np.array([_mean_decibels(own, filters) for own in coefficients(band)])

    zero = decibels(broadband) if wanted.relative else -NAM2_DB
    whole = broadband if wanted.relative else None
    return [
        Measure(POWER, name, band, (decibels(band) - zero).astype(np.float32), broadband=whole)
        for name, band in bands.items()
    ], length / sfreq


def _mean_decibels(coefficients: Array, filters: Array | None) -> Array:
    passed = iter(coefficients)
    if filters is not None:
        rows = filters.reshape(-1, filters.shape[2])
        passed = ((rows @ own).reshape(len(filters), -1) for own in coefficients)
    total = sum(np.log10(np.vecdot(own, own) + 1e-60) for own in passed)
    return np.asarray(10 * total / len(coefficients))


def _gain(found: Segmented) -> Array:
    head = found.setup.head.model
    assert isinstance(head, Table)
    return np.asarray(head.values @ (even_rows(found.setup.noise) @ head.mixing).T, float)


def _over_time(found: Segmented, whole: list[Signals], broadband: Band) -> list[Measure]:
    """Only epochs with times on both sides of their event have a time-frequency picture."""
    if found.active is None or not whole[0].times[0] < 0 < whole[0].times[-1]:
        return []
    try:
        pictures = [mean_log_power(each, broadband, FREQUENCIES) for each in whole]
    except InputError:  # no wavelet fits the epochs
        return []
    times, values = pictures[0].times, np.array([each.values for each in pictures])
    step = STEP * 2 ** max(0, np.ceil(np.log2(np.ptp(times) / STEP / MOST_STEPS)))
    middles = step * np.arange(np.ceil(times[0] / step + 0.5), np.floor(times[-1] / step + 0.5))
    if len(middles) < 2:
        return []
    binned = values @ binning(times, np.append(middles, middles[-1] + step) - step / 2).T
    if found.baseline is not None:
        inside = (found.baseline[0] <= times) & (times <= found.baseline[1])
        if not inside.any():
            return []
        levels = values[..., inside].mean(axis=3, keepdims=True)
        binned = np.vstack([binned, np.broadcast_to(levels, binned.shape)])
    single = (binned + NAM2_DB).astype(np.float32)
    return [Measure(TIME_FREQUENCY, None, None, single, pictures[0].frequencies, middles.round(6))]


def _edges(sides: list[Signals], bands: Mapping[str, Band], wanted: Wanted) -> list[Measure]:
    """Connectivity from equally many, equally long pieces of each condition, to avoid bias."""
    name = wanted.band or ("alpha" if "alpha" in bands else next(iter(bands)))
    length = min(side.values.shape[2] for side in sides)
    if not wanted.connectivity:
        return []
    pieces = [tiled(side, length) for side in sides]
    if (count := min(map(len, pieces))) < FEWEST_PIECES:
        raise InputError(
            f"A condition has {count} trials or segments, and connectivity needs {FEWEST_PIECES}. "
            f"Give more data, or {option('connectivity', 'none', 'connectivity=()')}."
        )
    alike = []
    for side, own in zip(sides, pieces, strict=True):
        # Make the conditions cover similar times: use the starts of continuous recordings, and
        # spread over all of interleaved trials.
        last = len(own) - 1 if side.onsets is None else count - 1
        chosen = np.linspace(0, last, count).round().astype(int)
        alike.append(Signals(own[chosen], side.sfreq, 0.0, chosen, None, []))
    matrices = (
        (kind, np.array([connectivity(s, kind, bands[name], True) for s in alike], np.float32))
        for kind in wanted.connectivity
    )
    return [Measure(kind, name, bands[name], values) for kind, values in matrices]
