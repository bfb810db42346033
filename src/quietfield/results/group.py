"""What was found in a group, as plain data, and its tables."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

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
from quietfield.group.analysis import Readings, SharedSource
from quietfield.noise.maxima import FALSE_ALARM_RATE
from quietfield.results.rows import peak_ms, radius_mm

IN_MNI = Frames(np.linalg.inv(MNI305_TO_152), to_mni=np.linalg.inv(MNI305_TO_152))  # as a head's
SOURCE_COLUMNS = (
    "source", "mni152_x_mm", "mni152_y_mm", "mni152_z_mm", "area", "area_share", "atlas",
    "region_radius_mm", "scatter_mm", "share_of_people", "amplitude_nAm", "peak_ms", "p_value",
    "orientation_x", "orientation_y", "orientation_z", "place", "place_probability",
)  # fmt: skip
AMPLITUDE_COLUMNS = (
    "person",
    "group",
    "condition",
    "source",
    "area",
    "amplitude_nAm",
    "latency_ms",
    "place",
    "peak_nAm",
)
PEOPLE_COLUMNS = (
    "person", "group", "sensors", "channels", "head", "trials", "minus_trials", "explained",
    "outlier", "warnings",
)  # fmt: skip
UNUSUAL = 3.5  # robust deviations from the median, which make an outlier


@dataclass(frozen=True, kw_only=True)
class Member:
    """`trials` has a count for each condition; 1 is what a file says that does not know."""

    label: str
    group: int
    sensors: str
    channels: int
    head: str
    own_mni: bool
    trials: list[float]
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class GroupRun:
    """`left_out` has the cause by label. With `every`, the test took every permutation.

    `inputs` has a digest for each recording of the command, of its job and the last step's options.
    """

    versions: dict[str, str]
    window_ms: tuple[float, float]
    conditions: list[str]
    groups: list[str]
    members: list[Member]
    left_out: dict[str, str]
    n_sources: int | None
    seed: int
    source_space: str
    test: MaximumTest
    every: bool
    command: str | None = field(default=None, metadata=SPARSE)
    inputs: list[str] | None = field(default=None, metadata=SPARSE)


@dataclass(frozen=True, eq=False, repr=False)
class GroupFindings:
    """Whether a group shows an effect, when, and where. Places are in MNI152, and all is in SI.

    `p_value` is that of the whole window, by permutation. `time_p_values` are those of its parts
    about `times`, corrected over space and time. `sources` are the shared ones, strongest first;
    there are none unless the effect is significant. `map` is t along each place's best direction,
    with its corrected `threshold`, and `mean_map` the size of the mean current.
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

    def __repr__(self) -> str:
        count, people = len(self.sources), len(self._run.members)
        sources = f"{count} source{'s' * (count != 1)}"
        return f"<GroupResult of {people} people: p = {self.p_value:.3g}, {sources}>"

    @cached_property
    def _run(self) -> GroupRun:
        return from_dict(GroupRun, self.run)

    @property
    def people(self) -> list[str]:
        """The labels of those who took part."""
        return [member.label for member in self._run.members]

    @property
    def left_out(self) -> dict[str, str]:
        """The cause, by label, for those who did not."""
        return dict(self._run.left_out)

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """The stretches of the window, in seconds, in which the effect is significant."""
        edges = np.linspace(*self._run.window_ms, len(self.times) + 1) / 1e3
        changes = np.diff(np.r_[False, self.time_p_values <= FALSE_ALARM_RATE, False])
        return [(first, last) for first, last in edges[changes].reshape(-1, 2).tolist()]

    def positions(self, frame: str = "mni152") -> Array:
        """(sources, 3), in metres, in `mni152` or in `mni` (MNI305)."""
        require_choice("frame of a group", frame, ("mni152", "mni"))
        points = np.reshape([source.position for source in self.sources], (-1, 3))
        return transform(from_head(IN_MNI, frame), points)

    def places(self) -> list[Place]:
        """For each source, the finest place that holds about 80 % of its probability."""
        return [location.place for location in self._named.places]

    def areas(self) -> list[list[tuple[str, float]]]:
        """For each source, the areas that its region touches, as (name, share), largest first."""
        return [list(place.areas) for place in self._named.places]

    def table(self) -> list[dict[str, Any]]:
        """A row for each person, condition and source: the mean amplitude and the peak's latency.

        Places and orientations were chosen blind to the effect's sign and to the groups, so a
        two-sided test on these is not circular. Which sources are listed does depend on the effect.
        `latency_ms` and `peak_nAm` are None where the window holds no peak.
        """
        run, found = self._run, self._readings
        names = [place.name for place in self.places()]
        return [
            {"person": member.label, "group": run.groups[member.group], "condition": condition}
            | {"source": source + 1, "area": place.areas[0][0]}
            | {"amplitude_nAm": 1e9 * float(found.amplitudes[person, which, source])}
            | {"latency_ms": _number(1e3 * found.latencies[person, which, source])}
            | {"place": names[source]}
            | {"peak_nAm": _number(1e9 * found.peaks[person, which, source])}
            for person, member in enumerate(run.members)
            for which, condition in enumerate(run.conditions)
            for source, place in enumerate(self._named.places)
        ]


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def source_rows(group: GroupFindings) -> list[dict[str, Any]]:
    rows = []
    located = zip(group.sources, group._named.places, group.places(), strict=True)
    for number, (source, location, place) in enumerate(located, 1):
        assert source.covariance is not None
        cells = (
            number, *(1e3 * source.position).tolist(), *location.areas[0], group._named.title,
            radius_mm(source.covariance), 1e3 * source.scatter, _number(source.share),
            1e9 * source.amplitude, peak_ms(group.times, source.moment),
            source.p_value, *source.orientation.tolist(), place.name, place.probability,
        )  # fmt: skip
        rows.append(dict(zip(SOURCE_COLUMNS, cells, strict=True)))
    return rows


def people_rows(group: GroupFindings) -> list[dict[str, Any]]:
    run, explained = group._run, group._readings.explained
    return [
        {"person": member.label, "group": run.groups[member.group], "sensors": member.sensors}
        | {"channels": member.channels, "head": member.head}
        | dict(zip(("trials", "minus_trials"), [*member.trials, None], strict=False))
        | {"explained": None if explained is None else float(explained[index])}
        | {"outlier": "; ".join(reasons), "warnings": " ".join(member.warnings)}
        for index, (member, reasons) in enumerate(zip(run.members, _outliers(group), strict=True))
    ]


def _outliers(group: GroupFindings) -> list[list[str]]:
    """Why each person stands apart from their own group. They stay in the analysis."""
    found, sides = group._readings, np.array([member.group for member in group._run.members])
    reasons: list[list[str]] = [[] for _ in sides]
    if found.explained is None:
        return reasons
    effects = found.amplitudes[:, 0] - found.amplitudes[:, 1:].sum(axis=1)
    for own in (np.flatnonzero(sides == side) for side in np.unique(sides)):
        values = np.column_stack([found.explained[own], effects[own]])
        apart = values - np.median(values, axis=0)
        spread = np.maximum(
            1.48 * np.median(np.abs(apart), axis=0), 0.1 * np.abs(values).mean(axis=0)
        )
        for person, column in np.argwhere(np.abs(apart) > UNUSUAL * spread):
            if column or apart[person, 0] < 0:
                reasons[own[person]].append(
                    f"the amplitude of source {column}" if column else "a poor fit"
                )
    return reasons
