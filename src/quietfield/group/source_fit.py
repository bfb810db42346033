"""The shared sources of some spans of the data. Only this file calls the group's source model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.core.site import Site
from quietfield.core.source import Region, Source
from quietfield.core.warning import warn
from quietfield.group.data import GroupData
from quietfield.group.measures import STANDS_OUT, Measures, in_anatomy, regions
from quietfield.group.person import Person, Span
from quietfield.group.places import Found, search
from quietfield.inference import summary
from quietfield.inference.displacement import about_site


@dataclass(frozen=True, eq=False)
class SharedSource(Source):
    """A source that people share. Its position, orientation and region are in MNI152.

    The region is that of the population's mean place. `moment` is the tested effect over time, and
    `moment_band` its 95 % interval over people.

    Attributes:
        scatter: The standard deviation of people's positions along each axis, in metres. It
            includes the errors of their head models.
        share: The proportion of people in whom the source stands out from their noise, with the
            group's polarity. It is NaN if nobody's noise was measured.
    """

    scatter: float = field(kw_only=True)
    share: float = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class SourceFit:
    """The `sources` have no moments or p-values yet.

    Attributes:
        fields: Each person's (places, components), for moments of 1 A·m. The model may have
            further places after those of the sources.
        whiteners: Each person's (components, components), by which the fit weighed their data.
        filters: Each person's (places, components), which give the moments in A·m.
        z: (people, sources), how far each moment stands out from that person's noise.
        explained: The share of each person's data that is fitted.
        is_blind: Whether the fit knew no person's sign, group or covariates.
    """

    sources: list[SharedSource]
    fields: list[Array]
    whiteners: list[Array]
    filters: list[Array]
    z: Array
    explained: Array
    is_blind: bool = True


def fit_sources(
    people: Sequence[Person], spans: Sequence[Span], asked: int | None, sites: Sequence[Site] = ()
) -> SourceFit:
    """Fit shared places to those `spans`: the `sites`, and `asked` free ones if that is given.

    The fit does not change if a person's data change their sign, and knows no group or covariate.
    """
    group = GroupData.of([person.cut_to(spans) for person in people], sites)
    found = search(group, asked)
    fit, count = found.fit, found.count
    if asked is not None and count - len(sites) < asked:
        warn("fewer_sources_than_asked", found=count - len(sites), asked=asked)
    measures = Measures.of(group, fit)
    covariances, scatters = regions(group, fit)
    sources = []
    for index in range(count):
        place = _at_site if index < len(sites) else _free
        position, covariance, region = place(group, found, index, covariances[index])
        source = SharedSource(
            position,
            measures.axes[index],
            np.zeros(0),
            covariance,
            region=region,
            scatter=float(scatters[index]),
            share=np.nan,
        )
        if index < len(sites):
            source = replace(source, site=index, probability=float(found.active[index]))
        if group.n_extents > 1:
            area, interval = summary.extent(found.extents.chances[index])
            source = replace(source, extent=area, extent_interval=interval)
        sources.append(source)
    whiteners = [np.asarray(weighed.conditions[0], float) for weighed in group.people]
    pairs = list(zip(measures.filters, whiteners, strict=True))
    fields = [np.linalg.solve(whitener, np.linalg.pinv(rows)).T for rows, whitener in pairs]
    filters = [rows @ whitener for rows, whitener in pairs]
    explained = 1 - np.sum(fit.residual**2, axis=(1, 2))
    return SourceFit(sources, fields, whiteners, filters, measures.z(group)[:, :count], explained)


def _free(
    group: GroupData, found: Found, index: int, covariance: Array
) -> tuple[Array, Array, Region]:
    return in_anatomy(*found.alternatives(index), covariance)


def _at_site(
    group: GroupData, found: Found, index: int, covariance: Array
) -> tuple[Array, Array, Region]:
    rng, place = np.random.default_rng(0), found.fit.places[index]
    shift, count = group.head_error.covariance(place), summary.REGION_POINTS
    apparent = place + rng.standard_normal((count, 3)) @ matrix_power(covariance - shift, 0.5)
    active = np.arange(count) < found.active[index] * count
    position, points = about_site(apparent, active, group.sites[index], shift, rng)
    return position, summary.spread_about(points, position), summary.region(points)


def share_of_people(z: Array) -> float:
    """In whom a source stands out from their noise, of those whose `z` is known."""
    known = z[np.isfinite(z)]
    return float(np.mean(known > STANDS_OUT)) if len(known) else np.nan
