"""What a test of a group's rhythms found, as plain data, and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quietfield.anatomy.atlas import Named
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, listing, require_choice
from quietfield.base.records import from_dict
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.estimate import SourceMap
from quietfield.group.lattice import lattice
from quietfield.group.power_effects import RhythmCluster, RhythmSource
from quietfield.group.power_person import POWER, TIME_FREQUENCY, AreaLayout, Measure
from quietfield.results.group import AnyGroup, DesignRun
from quietfield.results.group_files import map_places
from quietfield.results.rows import radius_mm

Rows = list[dict[str, Any]]
SOURCE_COLUMNS = (
    "source", "mni152_x_mm", "mni152_y_mm", "mni152_z_mm", "area", "area_share", "atlas",
    "region_radius_mm", "change_db", "p_value", "contrast", "cluster", "place", "place_probability",
)  # fmt: skip
CLUSTER_COLUMNS = (
    "cluster", "contrast", "measure", "p_value", "peak", "effect", "unit", "larger", "smaller",
    "areas", "from_hz", "to_hz", "from_ms", "to_ms",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class RhythmGroupRun(DesignRun):
    """The record of a test of rhythms.

    Attributes:
        measure_p_values: The p-values by contrast, and then by measure.
        window_ms: The epochs' times at which power was measured. None for continuous recordings.
        piece_s: The median length of the segments whose log power was averaged.
        regularization: The regularisation of dics, if one was given.
    """

    measure_p_values: dict[str, dict[str, float]]
    window_ms: tuple[float, float] | None
    piece_s: float
    regularization: float | None


@dataclass(frozen=True, eq=False, repr=False)
class GroupRhythmFindings(AnyGroup):
    """Whether a group's rhythms show an effect, and where. Positions are in MNI152, power in dB.

    `localize_group` with dics measures one band on a grid, and gives `sources` and maps.
    `rhythms_group` measures several bands, time-frequency power and connectivity in the atlas areas
    that `names` lists.

    Attributes:
        p_value: The p-value over all contrasts and measures, by a cluster permutation test.
        clusters: The significant effects, by contrast and measure, the strongest first.
        sources: With dics, the peaks of the clusters.
    """

    p_value: float
    clusters: list[RhythmCluster]
    sources: list[RhythmSource]
    warnings: list[str]
    diagnostics: list[Diagnostic]
    run: dict[str, Any]
    _measures: list[Measure]
    _effects: list[Array]
    _t_values: list[Array]
    _layout: AreaLayout | None
    _named: Named
    _grid_areas: dict[str, Array]  # with dics, the grid points in each area of the atlas
    _own_points: Array  # (sources, people): the grid point at which each person is measured

    def __repr__(self) -> str:
        count = len(self.clusters)
        clusters = f"{count} cluster{'s' * (count != 1)}"
        return f"<GroupRhythms of {len(self.people)} people: p = {self.p_value:.3g}, {clusters}>"

    @cached_property
    def _run(self) -> RhythmGroupRun:
        return from_dict(RhythmGroupRun, self.run)

    @property
    def measures(self) -> list[str]:
        """The names of what was tested, such as `alpha power`, `time-frequency` or `alpha wpli`."""
        return [measure.name for measure in self._measures]

    @property
    def names(self) -> list[str]:
        """The names of the atlas's areas, in the order of all arrays."""
        return list(self._grid_areas if self._layout is None else self._layout.names)

    @property
    def frequencies(self) -> Array:
        """The frequencies of the measure `time-frequency`, in Hz."""
        return np.array(self._measures[self._number(TIME_FREQUENCY)].frequencies)

    @property
    def times(self) -> Array:
        """The times of the measure `time-frequency`, in seconds."""
        return np.array(self._measures[self._number(TIME_FREQUENCY)].times)

    @property
    def grid(self) -> Array:
        """With dics, the grid (points, 3) in metres, which the arrays use in place of areas."""
        self._require_grid()
        return lattice().points.copy()

    @property
    def map(self) -> SourceMap:
        """With dics, the t map of the first contrast."""
        return self.maps()[0]

    @property
    def mean_map(self) -> SourceMap:
        """With dics, the map of the first contrast's effect, in dB."""
        return self.maps()[1]

    def maps(self, contrast: str | None = None) -> tuple[SourceMap, SourceMap]:
        """`map` and `mean_map` for the contrast of that name."""
        return self._map("t", contrast), self._map("mean", contrast)

    def values(self, measure: str | None = None) -> Array:
        """Each person's values, as (people, conditions, ...). The default is the first measure.

        The further axes are (areas) for power, (areas, frequencies, times) for time-frequency, and
        (areas, areas) for connectivity. Power is in dB relative to 1 nAm², or relative to the
        broadband power if relative power was tested.
        """
        return self._measures[self._number(measure)].values.astype(float)

    def effect(self, measure: str | None = None, contrast: str | None = None) -> Array:
        """The tested effect: a mean, a difference of groups, or a slope per standard deviation."""
        return np.array(self._effects[self._number(measure)][self._index(contrast)])

    def t_values(self, measure: str | None = None, contrast: str | None = None) -> Array:
        """The effect's t values: 0 where nothing was tested, and unsigned for three groups."""
        return np.array(self._t_values[self._number(measure)][self._index(contrast)])

    def table(self, areas: Sequence[str] | None = None) -> Rows:
        """A row for each person, condition, band and area, with its `power_db`.

        With dics, the rows are by default for the sources, if there are any. Each person is then
        measured at the peak of all the other people's effect, so their own noise does not inflate
        the value.

        Args:
            areas: Names of atlas areas, or `all`.
        """
        run, rows = self._run, []
        for measure in (each for each in self._measures if each.kind == POWER):
            for source, area, values in self._readings(measure, areas):
                for (person, condition), value in np.ndenumerate(values):
                    member = run.members[person]
                    rows.append(
                        {"person": member.label, "group": run.groups[member.group]}
                        | {"condition": run.conditions[condition], "band": measure.band}
                        | {"source": source, "area": area, "power_db": float(value)}
                    )
        return rows

    def _readings(
        self, measure: Measure, areas: Sequence[str] | None
    ) -> list[tuple[int | None, str, Array]]:
        """Each source's number, or each area, with its values (people, conditions)."""
        values, names = measure.values, self.names
        if areas is None and self.sources:
            located = zip(self._named.places, self._own_points, strict=True)
            return [
                (number, location.areas[0][0], values[np.arange(len(values)), :, points])
                for number, (location, points) in enumerate(located, 1)
            ]
        asked = [areas] if isinstance(areas, str) else list(areas if areas is not None else names)
        asked = names if asked == ["all"] else asked
        if unknown := [name for name in asked if name not in names]:
            raise InputError(f"There is no area {unknown[0]!r}. The areas are: {listing(names)}.")
        members = self._grid_areas or {name: np.array([n]) for n, name in enumerate(names)}
        return [(None, name, values[..., members[name]].mean(axis=2)) for name in asked]

    def _number(self, measure: str | None) -> int:
        """A measure's index. A band's name means its power, and connectivity needs no band."""
        if measure is None:
            return 0
        for number, own in enumerate(self._measures):
            if measure in (own.name, own.band if own.kind == POWER else own.kind):
                return number
        raise InputError(f"There is no measure {measure!r}, only {listing(self.measures)}.")

    def _clusters_of(self, measure: str | None, contrast: str | None) -> list[RhythmCluster]:
        key = self.measures[self._number(measure)], list(self._run.contrasts)[self._index(contrast)]
        return [each for each in self.clusters if (each.measure, each.contrast) == key]

    def _mask(self, measure: str | None, contrast: str | None) -> Array:
        """Where the significant clusters lie."""
        masks = [each.mask for each in self._clusters_of(measure, contrast)]
        return np.asarray(np.any([np.zeros(self.effect(measure).shape, bool), *masks], axis=0))

    def _require_grid(self) -> None:
        if self._layout is not None:
            raise InputError("These rhythms are by area, and have no map. Use effect or t_values.")

    def _map(self, kind: str, contrast: str | None, space: str | None = None) -> SourceMap:
        self._require_grid()
        require_choice("map", kind, ("t", "corrected", "mean"))
        places = map_places(space or self._run.source_space)
        own = self.effect(None, contrast) if kind == "mean" else self.t_values(None, contrast)
        values = lattice().between(own, places)
        if kind == "corrected":
            values *= lattice().between(self._mask(None, contrast), places) > 0.5
        name = {"t": "t", "corrected": "t in significant clusters", "mean": "effect (dB)"}[kind]
        return SourceMap(name, places, values)


def unit_of(group: GroupRhythmFindings, measure: Measure) -> str:
    run = group._run
    per = " per SD" * (run.effect is not None and run.groups != run.levels)
    return ("dB" * (measure.kind in (POWER, TIME_FREQUENCY)) + per).strip()


def source_rows(group: GroupRhythmFindings) -> Rows:
    rows = []
    for number, (source, at) in enumerate(zip(group.sources, group._named.places, strict=True), 1):
        cells = (
            number, *(1e3 * source.position).tolist(), *at.areas[0], group._named.title,
            radius_mm(source.covariance), source.change_db, source.p_value,
            group.clusters[source.cluster].contrast, source.cluster + 1, at.place.name,
            at.place.probability,
        )  # fmt: skip
        rows.append(dict(zip(SOURCE_COLUMNS, cells, strict=True)))
    return rows


def cluster_rows(group: GroupRhythmFindings) -> Rows:
    """A row for each cluster. `areas` lists those it covers, with dics by more than half."""
    rows, names = [], group.names
    for number, cluster in enumerate(group.clusters, 1):
        measure, where = group._measures[group._number(cluster.measure)], np.nonzero(cluster.mask)
        extent: list[float | None] = [*(measure.hertz or ()), None, None]
        if measure.frequencies is not None and measure.times is not None:
            axes = measure.frequencies[where[1]], 1e3 * measure.times[where[2]]
            extent = [float(end(axis)) for axis in axes for end in (np.min, np.max)]
        if group._layout is None:
            first = [source.cluster for source in group.sources].index(number - 1)
            peak = group.places()[first].name
            areas = [n for n, own in group._grid_areas.items() if cluster.mask[own].mean() > 0.5]
        else:
            ends = 1 if measure.kind in (POWER, TIME_FREQUENCY) else 2
            peak = "; ".join(names[index] for index in cluster.peak[:ends])
            areas = [names[index] for index in np.unique(where[:ends])]
        cells = (
            number, cluster.contrast, cluster.measure, cluster.p_value, peak, cluster.effect,
            unit_of(group, measure), *(cluster.larger or (None, None)), "; ".join(areas), *extent,
        )  # fmt: skip
        rows.append(dict(zip(CLUSTER_COLUMNS, cells, strict=True)))
    return rows


def effect_rows(group: GroupRhythmFindings, edges: bool) -> Rows:
    """A row for each contrast and band of each area, or for each kind of each tested edge."""
    rows, names = [], group.names
    for measure in group._measures:
        if measure.kind == TIME_FREQUENCY or edges == (measure.kind == POWER):
            continue
        for contrast in group._run.contrasts:
            effect, t_values = (
                own(measure.name, contrast) for own in (group.effect, group.t_values)
            )
            numbers = np.zeros(effect.shape, int)
            for cluster in group._clusters_of(measure.name, contrast):
                numbers[cluster.mask] = group.clusters.index(cluster) + 1
            for at in map(tuple, np.argwhere((t_values != 0) | (not edges))):
                titles = ("area_1", "area_2") if edges else ("area",)
                rows.append(
                    {"contrast": contrast, "measure": measure.name}
                    | {title: names[index] for title, index in zip(titles, at, strict=True)}
                    | {"effect" if edges else "effect_db": float(effect[at])}
                    | {"t": float(t_values[at]), "cluster": int(numbers[at]) or None}
                )
    return rows


def people_rows(group: GroupRhythmFindings) -> Rows:
    run = group._run
    noun = "segments" if run.window_ms is None else "trials"
    return [
        {"person": member.label, "group": run.groups[member.group], "sensors": member.sensors}
        | {"channels": member.channels, "head": member.head}
        | {f"{noun}_{name}": int(n) for name, n in zip(run.conditions, member.trials, strict=True)}
        | {"warnings": " ".join(member.warnings)}
        for member in run.members
    ]
