"""A result's filters, and one time course for each named area as an MNE object."""

import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

import mne
import numpy as np
from numpy.typing import ArrayLike

from quietfield.anatomy.atlas import template_atlas
from quietfield.anatomy.cortex import template_cortex
from quietfield.anatomy.places import UNLABELLED
from quietfield.anatomy.spaces import from_head
from quietfield.base.arrays import Array, gram, matrix_power, spectrum, transform, unit
from quietfield.base.errors import InputError, listing, require_choice
from quietfield.core.source import peak_sign
from quietfield.methods.linear.multi_source import MultiSource
from quietfield.read.files import quiet_mne
from quietfield.read.types import Data
from quietfield.results.filters import FilterMaker, Filters
from quietfield.results.findings import Findings

NO_CORTEX = 0.005  # metres from the cortex, beyond which an area (the thalamus, say) has no normals


def filter_maker(result: Findings) -> FilterMaker:
    """The result's filter maker, if its filters treat each point separately, as areas require."""
    if not has_area_filters(result):
        raise InputError(
            "This result holds no filters for areas. They come from lcmv, dics and minimum-norm, "
            "but not for single events. Localize again with one of those."
        )
    assert result._filters is not None
    return result._filters


def has_area_filters(result: Findings) -> bool:
    return result._filters is not None and not isinstance(result._filters.rule, MultiSource)


def source_filters(result: Findings) -> Filters:
    """A filter for each source, along its orientation: the method's own or the multi-source one."""
    if has_area_filters(result):
        orientations = np.reshape([source.orientation for source in result.sources], (-1, 3))
        return filter_maker(result)(result.positions(), orientations)
    if result._dipole_filters is None:
        raise InputError(
            "This result was stored by an early release, without its sources' fields. Localize "
            "again to get filters."
        )
    return result._dipole_filters


def filters_at(result: Findings, positions: ArrayLike | None, frame: str) -> Filters:
    """The filters at the sources, or at `positions` (points, 3) in that `frame`."""
    to_frame = result._from_head(frame)
    if positions is None:
        found = source_filters(result)
    elif result._filters is None:
        raise InputError(
            "This result holds no head model, which is usual for single events, components and "
            "earlier releases. Use filters() at its own sources, or localize again."
        )
    else:
        found = result._filters(transform(np.linalg.inv(to_frame), _points(positions)), None, frame)
    return replace(found, positions=transform(to_frame, found.positions), frame=frame)


def _points(positions: ArrayLike) -> Array:
    try:
        points = np.asarray(positions, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if not points.size or points.shape[-1:] != (3,) or not np.isfinite(points).all():
        raise InputError("positions must be one or more points (x, y, z), in metres, with no NaN.")
    return points.reshape(-1, 3)


def wanted(areas: bool | str | Sequence[str] | None) -> list[str] | None:
    """The names of the requested areas, or None for all."""
    if areas is None or areas is True or (isinstance(areas, str) and areas == "all"):
        return None
    return [areas] if isinstance(areas, str) else [str(name) for name in areas or ()]


def area_time_courses(
    result: Findings, data: Data, mode: str, areas: list[str] | None, orthogonalize: bool
) -> Data:
    require_choice("mode", mode, ("peak", "anatomy"))
    names, filters = (peak_filters if mode == "peak" else anatomical_filters)(result, areas)
    courses = np.nan_to_num(filters.apply(data), copy=False)
    if orthogonalize:
        _orthogonalize(courses)
    places = np.hstack([filters.positions, np.asarray(filters.orientations)])
    with quiet_mne():
        return _like(data, courses, _info(data.info, names, places))


def peak_filters(result: Findings, areas: list[str] | None) -> tuple[list[str], Filters]:
    """A filter at each area's strongest point.

    The sources are added to their areas' points, because a beamformer's peak can be narrow.
    """
    maker, parcels = filter_maker(result), _parcels(result)
    for source, ((name, _), *_) in zip(result.sources, result.areas(), strict=True):
        if name != UNLABELLED:
            parcels[name] = np.vstack([*parcels.get(name, ()), source.position])
    parcels = _chosen(maker.reached(parcels), areas)
    positions, orientations = maker.peaks(list(parcels.values()))
    own = maker(positions, orientations).weights @ result.sensors.measured
    return list(parcels), maker(positions, orientations * [[peak_sign(course)] for course in own])


def anatomical_filters(result: Findings, areas: list[str] | None) -> tuple[list[str], Filters]:
    """A filter for each area's mean along the cortical normals, flipped to agree in sign."""
    from scipy.spatial import KDTree

    maker, to_head = filter_maker(result), np.linalg.inv(from_head(result.frames, "mni"))
    parcels = _chosen(maker.reached(_parcels(result)), areas)
    cortex = result._cortex or template_cortex().moved(to_head)
    tree, upward = KDTree(cortex.points), unit(to_head[:3, 2])

    def directions(points: Array) -> Array:
        apart, nearest = tree.query(points)
        if np.median(apart) > NO_CORTEX:
            return np.tile(upward, (len(points), 1))
        normals = cortex.normals[nearest]
        along = normals @ spectrum(gram(normals.T))[1][:, 0]
        return np.asarray(normals * np.where(along * along.sum() < 0, -1, 1)[:, None])

    own = list(parcels.values())
    return list(parcels), maker.means(own, [directions(points) for points in own])


def _parcels(result: Findings) -> dict[str, Array]:
    if result._named is not None and result._named.parcels:
        return dict(result._named.parcels)
    cortex = result._cortex
    parcels = template_atlas(result.frames, brainstem=False).parcels(
        None if cortex is None else cortex.points[cortex.used]
    )
    return {n: p for n, p in parcels.items() if cortex is None or not re.search("cerebel|verm", n)}


def _chosen(parcels: dict[str, Array], areas: list[str] | None) -> dict[str, Array]:
    if areas is None:
        return parcels
    if (unknown := [name for name in areas if name not in parcels]) or not areas:
        near = get_close_matches(unknown[0], parcels, 4, 0.3) if unknown else []
        raise InputError(
            f"These are not areas of the result's atlas within its head model: {listing(unknown)}. "
            f"Give some of its {len(parcels)} areas, such as {listing(near or list(parcels)[:4])}."
        )
    return {name: parcels[name] for name in areas}


def _orthogonalize(courses: Array) -> None:
    """Symmetric orthogonalisation, in place: remove zero-lag correlation (Colclough 2015).

    With C = X·Xᵀ, the orthonormal rows nearest to D·X are (D·C·D)^(−1/2)·D·X, and the best lengths
    D for those rows are their products with X. The two steps are alternated.
    """
    trials = courses.reshape(-1, *courses.shape[-2:])
    used = trials.any(axis=1, keepdims=True)  # bad spans are zero, and stay so
    trials -= used * (trials.sum(axis=(0, 2)) / max(used.sum(), 1))[:, None]
    products = np.sum([gram(each) for each in trials], axis=0)
    sizes = np.sqrt(np.diag(products))
    values = np.linalg.eigvalsh(products / np.maximum(np.outer(sizes, sizes), 1e-300))
    if (rank := int(np.sum(values > 1e-11 * values[-1]))) < len(sizes):
        raise InputError(
            f"The {len(sizes)} areas' time courses have rank {rank}, so they cannot all be "
            f"orthogonal. Choose at most {rank} with areas=, or a coarser atlas."
        )
    lengths = sizes
    for _ in range(200):
        turn = matrix_power(products * np.outer(lengths, lengths), -0.5, 1e-16) * lengths
        before, lengths = lengths, np.einsum("ij,ji->i", turn, products)
        if np.allclose(lengths, before, rtol=1e-7, atol=0):
            break
    for each in trials:
        each[:] = lengths[:, None] * turn @ each
    products = np.sum([gram(each) for each in trials], axis=0) / np.outer(lengths, lengths)
    polish = lengths[:, None] * matrix_power(products, -0.5) / lengths  # corrects rounding errors
    for each in trials:
        each[:] = polish @ each


def _info(like: mne.Info, names: Sequence[str], places: Array) -> mne.Info:
    info = mne.create_info(list(names), like["sfreq"], "misc").set_meas_date(like["meas_date"])
    for channel, place in zip(info["chs"], places, strict=True):
        channel["loc"][:6] = place
    return info


def _like(data: Data, courses: Array, info: mne.Info) -> Data:
    if isinstance(data, mne.Evoked):
        return mne.EvokedArray(courses, info, data.times[0], data.comment, data.nave)
    if isinstance(data, mne.BaseEpochs):
        if not data.preload:  # loading may reject trials, and the events must follow
            data = data.copy().drop_bad()
        metadata = None if data.metadata is None else data.metadata.copy()
        return mne.EpochsArray(
            courses, info, data.events.copy(), data.times[0], dict(data.event_id),
            on_missing="ignore", metadata=metadata,
        )  # fmt: skip
    marks = data.annotations
    start = data.first_time if marks.orig_time is None else 0
    marks = mne.Annotations(marks.onset - start, marks.duration, marks.description, marks.orig_time)
    return mne.io.RawArray(courses, info, data.first_samp).set_annotations(marks)
