"""The rows of a group's tables of sources, clusters, waveforms and people."""

from typing import Any

import numpy as np

from quietfield.base.arrays import Array
from quietfield.results.group import GroupFindings, GroupRun, Member, or_none
from quietfield.results.rows import extent_cm2, peak_ms, radius_mm, site_number

SOURCE_COLUMNS = (
    "source", "mni152_x_mm", "mni152_y_mm", "mni152_z_mm", "area", "area_share", "atlas",
    "region_radius_mm", "scatter_mm", "share_of_people", "amplitude_nAm", "peak_ms", "p_value",
    "orientation_x", "orientation_y", "orientation_z", "place", "place_probability",
    "site", "probability", "extent_cm2", "extent_from_cm2", "extent_to_cm2",
)  # fmt: skip
CLUSTER_COLUMNS = (
    "cluster", "contrast", "p_value", "from_ms", "to_ms", "common_polarity", "source", "place",
    "effect_nAm", "peak_ms", "larger", "smaller",
)  # fmt: skip
UNUSUAL = 3.5  # robust standard deviations from the median, beyond which a person is an outlier


def source_rows(group: GroupFindings) -> list[dict[str, Any]]:
    rows = []
    located = zip(group.sources, group._named.places, group.places(), strict=True)
    for number, (source, location, place) in enumerate(located, 1):
        assert source.covariance is not None
        cells = (
            number, *(1e3 * source.position).tolist(), *location.areas[0], group._named.title,
            radius_mm(source.covariance), 1e3 * source.scatter, or_none(source.share),
            1e9 * source.amplitude, peak_ms(group.times, source.moment),
            source.p_value, *source.orientation.tolist(), place.name, place.probability,
            site_number(source), source.probability, *extent_cm2(source),
        )  # fmt: skip
        rows.append(dict(zip(SOURCE_COLUMNS, cells, strict=True)))
    return rows


def cluster_rows(group: GroupFindings) -> list[dict[str, Any]]:
    """A row for each source of each cluster, and one for a cluster without sources."""
    rows = []
    for number, cluster in enumerate(group.clusters, 1):
        first, last = cluster.interval
        shared = (
            number, cluster.contrast, cluster.p_value, 1e3 * first, 1e3 * last,
            cluster.common_polarity,
        )  # fmt: skip
        cells: list[tuple[Any, ...]] = [
            (
                index + 1, group.places()[index].name, 1e9 * source.amplitude,
                1e3 * float(cluster.times[np.abs(source.moment).argmax()]),
                *(sides or (None, None)),
            )
            for index, source, sides in zip(
                cluster.source_indices, cluster.sources, cluster.larger, strict=True
            )
        ]  # fmt: skip
        for own in cells or [(None, None, None, 1e3 * cluster.peak_time, None, None)]:
            rows.append(dict(zip(CLUSTER_COLUMNS, (*shared, *own), strict=True)))
    return rows


def waveform_rows(group: GroupFindings) -> list[dict[str, Any]]:
    """A row for each person, condition and source, with a column for each bin of the window."""
    titles = [f"nAm_at_{1e3 * time:z.6g}_ms" for time in group.times]
    values, people, conditions = 1e9 * group.waveforms(), group.people, group.conditions
    return [
        {"person": people[at[0]], "condition": conditions[at[1]], "source": at[2] + 1}
        | dict(zip(titles, values[at].round(3).tolist(), strict=True))
        for at in np.ndindex(values.shape[:3])
    ]


def people_rows(group: GroupFindings) -> list[dict[str, Any]]:
    run, explained = group._run, group._readings.explained
    return [
        {"person": member.label, "group": run.groups[member.group], "sensors": member.sensors}
        | {"channels": member.channels, "head": member.head}
        | _trials(run, member)
        | {"explained": None if explained is None else float(explained[index])}
        | {"outlier": "; ".join(reasons), "warnings": " ".join(member.warnings)}
        for index, (member, reasons) in enumerate(zip(run.members, _outliers(group), strict=True))
    ]


def _trials(run: GroupRun, member: Member) -> dict[str, float | None]:
    """A person's trial counts. With more than two conditions, each gets a named column too."""
    counts = dict(zip(("trials", "minus_trials"), [*member.trials, None], strict=False))
    if len(run.conditions) > 2:
        named = zip(run.conditions, member.trials, strict=True)
        counts |= {"minus_trials": None} | {f"trials_{name}": count for name, count in named}
    return counts


def person_effects(group: GroupFindings) -> Array:
    """Each person's effect at each source, as (people, sources) in A·m.

    It is the mean over the source's first cluster, or else over the window in the first contrast.
    """
    found, weights = group._readings, np.array(list(group._run.contrasts.values()))
    effects = np.einsum("c,ncs->ns", weights[0], found.amplitudes)
    if found.waveforms is None:
        return np.asarray(effects)
    for cluster in reversed(group.clusters):
        own = found.waveforms.in_bins[..., np.isin(group.times, cluster.times)].mean(axis=3)
        means = np.einsum("c,ncs->ns", weights[group._index(cluster.contrast)], own)
        effects[:, cluster.source_indices] = means[:, cluster.source_indices]
    return np.asarray(effects * found.waveforms.polarities)


def _outliers(group: GroupFindings) -> list[list[str]]:
    """For each person, the ways in which they are an outlier in their group. Nobody is excluded."""
    found, sides = group._readings, np.array([member.group for member in group._run.members])
    reasons: list[list[str]] = [[] for _ in sides]
    if found.explained is None:
        return reasons
    effects = person_effects(group)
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
