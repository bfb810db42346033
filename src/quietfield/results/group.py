"""What was found in a group, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from quietfield.anatomy.atlas import Named
from quietfield.anatomy.frames import Frames
from quietfield.anatomy.places import Place
from quietfield.anatomy.spaces import MNI305_TO_152, from_head
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import require_choice
from quietfield.base.records import SPARSE, from_dict
from quietfield.core.details import MaximumTest
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.estimate import SourceMap
from quietfield.group.effects import Cluster
from quietfield.group.maps import Maps
from quietfield.group.person import Processing
from quietfield.group.source_fit import SharedSource
from quietfield.group.waveforms import Readings
from quietfield.results import group_table
from quietfield.results.group_table import Areas, Windows

# MNI152 as a head frame.
IN_MNI = Frames(np.linalg.inv(MNI305_TO_152), to_mni=np.linalg.inv(MNI305_TO_152))
AMPLITUDE_COLUMNS = (
    "person", "group", "condition", "source", "area", "amplitude_nAm", "latency_ms", "place",
    "peak_nAm", "window", "rms_nAm", "polarity",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Member:
    """One participant. `trials` has a count for each condition, which is 1 if the file has none."""

    label: str
    group: int
    sensors: str
    channels: int
    head: str
    own_mni: bool
    trials: list[float]
    warnings: list[str]
    processing: Processing | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True, kw_only=True)
class DesignRun:
    """The record of a group's people, design and test.

    Attributes:
        contrasts: For each contrast's name, a weight for each of the `conditions`.
        p_values: Each contrast's p-value.
        effect: The tested covariate, or None for the mean.
        levels: The names of the levels for which the model makes predictions.
        covariates: The nuisance covariates.
        groups: The groups' names. A member's `group` is an index into them.
        left_out: The reason for each exclusion, by label.
        every: Whether the test used every possible permutation.
        cluster_threshold: The cluster-forming threshold on t. None for a test of the largest t.
        inputs: For the command, a hash of each recording's job and of the group's options.
    """

    versions: dict[str, str]
    conditions: list[str]
    groups: list[str]
    members: list[Member]
    left_out: dict[str, str]
    seed: int
    source_space: str
    test: MaximumTest
    every: bool
    contrasts: dict[str, list[float]]
    p_values: dict[str, float]
    effect: str | None
    levels: list[str]
    covariates: list[str]
    cluster_threshold: float | None
    command: str | None = field(default=None, metadata=SPARSE)
    inputs: list[str] | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True, kw_only=True)
class GroupRun(DesignRun):
    """The record of an analysis of evoked responses.

    Attributes:
        with_magnitude: Whether magnitudes were also tested, which needs no common polarity.
        with_whitening: Whether the test was repeated on whitened currents.
        is_blind: Whether all sources were fitted without using signs, groups or covariates.
    """

    window_ms: tuple[float, float]
    n_sources: int | None
    with_magnitude: bool
    with_whitening: bool = False
    is_blind: bool = True


class AnyGroup:
    """What the findings of evoked responses and of rhythms have in common."""

    if TYPE_CHECKING:

        @property
        def _run(self) -> DesignRun: ...
        @property
        def _named(self) -> Named: ...
        @property
        def sources(self) -> Sequence[Any]: ...

    @property
    def people(self) -> list[str]:
        """The labels of those who took part."""
        return [member.label for member in self._run.members]

    @property
    def left_out(self) -> dict[str, str]:
        """The reason why each excluded person was left out, by label."""
        return dict(self._run.left_out)

    @property
    def conditions(self) -> list[str]:
        """The conditions' names, in the order that all arrays use."""
        return list(self._run.conditions)

    @property
    def p_values(self) -> dict[str, float]:
        """Each contrast's p-value by its name, corrected for everything that was tested."""
        return dict(self._run.p_values)

    def _index(self, contrast: str | None) -> int:
        names = list(self._run.contrasts)
        if contrast is not None:
            require_choice("contrast", contrast, names)
        return 0 if contrast is None else names.index(contrast)

    def positions(self, frame: str = "mni152") -> Array:
        """The sources' positions, as (sources, 3) in metres, in `mni152` or `mni` (MNI305)."""
        require_choice("frame of a group", frame, ("mni152", "mni"))
        points = np.reshape([source.position for source in self.sources], (-1, 3))
        return transform(from_head(IN_MNI, frame), points)

    def places(self) -> list[Place]:
        """For each source, the smallest named brain region with about 80 % of its probability."""
        return [location.place for location in self._named.places]

    def areas(self) -> list[list[tuple[str, float]]]:
        """For each source, the areas that its region overlaps, as (name, share), largest first."""
        return [list(place.areas) for place in self._named.places]


@dataclass(frozen=True, eq=False, repr=False)
class GroupFindings(AnyGroup):
    """Whether a group shows an effect, when, and where. Positions are in MNI152, and units are SI.

    Attributes:
        p_value: The p-value over the whole window and all contrasts, by a cluster permutation test.
        clusters: The significant effects, ordered by contrast and then by time.
        times: The centres of the window's time bins, in seconds.
        time_p_values: For each bin, the smallest p-value of a cluster that covers it.
        sources: The sources of all clusters, strongest first.
        map: The t value along each point's best orientation, with its corrected `threshold`.
        mean_map: The magnitude of the effect's current on the cortex, with its `series` over
            `times`. Both maps are those of the first contrast; `maps` gives those of another.
    """

    p_value: float
    times: Array
    time_p_values: Array
    sources: list[SharedSource]
    map: SourceMap
    mean_map: SourceMap
    warnings: list[str]
    diagnostics: list[Diagnostic]
    run: dict[str, Any]
    _readings: Readings
    _named: Named
    clusters: list[Cluster]
    _further_maps: list[Maps]

    def __repr__(self) -> str:
        count, people = len(self.sources), len(self._run.members)
        sources = f"{count} source{'s' * (count != 1)}"
        return f"<GroupResult of {people} people: p = {self.p_value:.3g}, {sources}>"

    @cached_property
    def _run(self) -> GroupRun:
        return from_dict(GroupRun, self.run)

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """The stretches of the window, in seconds, that significant clusters cover."""
        edges = np.linspace(*self._run.window_ms, len(self.times) + 1) / 1e3
        covered = self.time_p_values <= self._run.test.false_alarm_rate
        changes = np.diff(np.r_[False, covered, False])
        return [(first, last) for first, last in edges[changes].reshape(-1, 2).tolist()]

    @property
    def epoch_times(self) -> Array:
        """The times that everyone's epochs cover, in seconds, with the baseline."""
        return self._readings.times.copy()

    def maps(self, contrast: str | None = None) -> tuple[SourceMap, SourceMap]:
        """`map` and `mean_map` for the contrast of that name."""
        own = [Maps(self.map, self.mean_map), *self._further_maps][self._index(contrast)]
        return own.t, own.mean

    def _clusters_of(self, contrast: str | None) -> list[Cluster]:
        name = list(self._run.contrasts)[self._index(contrast)]
        return [cluster for cluster in self.clusters if cluster.contrast == name]

    def waveforms(self, times: ArrayLike | None = None, areas: Areas | None = None) -> Array:
        """Each person's source waveforms, as (people, conditions, sources, times) in A·m.

        The axes follow `people`, `conditions`, `sources` and `times`. Everyone is measured at the
        same sources, whose positions do not depend on the person's own signs, group or covariates.

        Args:
            times: Other times in seconds, such as `epoch_times`.
            areas: Names of atlas areas, or `all`, to measure in place of the sources.
        """
        found = self._readings
        if times is None and areas is None:
            return group_table.stored(found).in_bins.copy()
        indices = None if areas is None else group_table.area_indices(found, areas)
        return group_table.at_times(found, self.times if times is None else times, indices)

    def table(
        self, windows: Windows | None = None, areas: Areas | None = None
    ) -> list[dict[str, Any]]:
        """A row for each window, person, condition and source, for your own statistics.

        A row has the mean amplitude, its root mean square, and the peak's latency and value, which
        are None if the window contains no peak. Each person is measured at sources that were fitted
        without using signs, groups and covariates, or else without that person's part in the
        effect. So no one's amplitude is inflated by their own noise. Which sources are listed does
        depend on the effect, unless `n_sources` was given. Areas never depend on it.

        Args:
            windows: A window in seconds, a list of them, or a dict by name. The default is the
                analysed window. Choose them beforehand: using a cluster's own times would be
                circular.
            areas: Names of atlas areas, or `all`, to measure in place of the sources.
        """
        run, found = self._run, self._readings
        indices = None if areas is None else group_table.area_indices(found, areas)
        whole = run.window_ms[0] / 1e3, run.window_ms[1] / 1e3
        if windows is None and indices is None:
            rms = np.full(found.amplitudes.shape, np.nan)
            if found.waveforms is not None:
                rms = np.sqrt(np.mean(found.waveforms.in_bins**2, axis=3))
            values = [found.amplitudes, found.latencies, found.peaks, rms]
            return self._rows(group_table.window_name(*whole), values, None)
        waveforms = group_table.whole_epochs(found, indices)
        named = group_table.named_windows(found, whole if windows is None else windows)
        return [
            row
            for name, window in named.items()
            for row in self._rows(
                name, group_table.measured(waveforms, found.times, window), indices
            )
        ]

    def _rows(
        self, window: str, values: list[Array], areas: list[int] | None
    ) -> list[dict[str, Any]]:
        run, kept = self._run, self._readings.waveforms
        places: list[tuple[int | None, str, str]] = [
            (number, location.areas[0][0], location.place.name)
            for number, location in enumerate(self._named.places, 1)
        ]
        if areas is not None and kept is not None:
            places = [(None, kept.areas[index], kept.areas[index]) for index in areas]
        rows = []
        for at in np.ndindex(values[0].shape):
            member, (number, area, place) = run.members[at[0]], places[at[2]]
            mean, latency, peak, rms = (float(own[at]) for own in values)
            polarity = 1 if kept is None or number is None else kept.polarities[at[0], at[2]]
            cells = (
                member.label, run.groups[member.group], run.conditions[at[1]], number, area,
                1e9 * mean, or_none(1e3 * latency), place, or_none(1e9 * peak), window,
                or_none(1e9 * rms), int(polarity),
            )  # fmt: skip
            rows.append(dict(zip(AMPLITUDE_COLUMNS, cells, strict=True)))
        return rows


def or_none(value: float) -> float | None:
    """The value for a table, where NaN is an empty cell."""
    return float(value) if np.isfinite(value) else None
