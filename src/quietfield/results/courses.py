"""One time course for each named area, as an MNE object."""

from collections.abc import Sequence

import mne
import numpy as np

from quietfield.anatomy.atlas import template_atlas
from quietfield.base.arrays import Array
from quietfield.base.errors import InputError
from quietfield.core.source import peak_sign
from quietfield.read.files import quiet_mne
from quietfield.read.types import Data
from quietfield.results.filters import FilterMaker
from quietfield.results.findings import Findings


def filter_maker(result: Findings) -> FilterMaker:
    if result._filters is None:
        raise InputError(
            "This result has no filters. They come from lcmv and minimum-norm, but not for single "
            "events, and quietfield 0.1 did not save them. Localize with one of those."
        )
    return result._filters


def area_time_courses(result: Findings, data: Data) -> Data:
    maker = filter_maker(result)
    names, positions, orientations = maker.peaks(_candidates(result))
    own = maker(positions, orientations).weights @ result.sensors.measured
    orientations = orientations * [[peak_sign(course)] for course in own]
    courses = np.nan_to_num(maker(positions, orientations).apply(data), copy=False)
    with quiet_mne():
        return _like(data, courses, _info(data.info, names, np.hstack([positions, orientations])))


def _candidates(result: Findings) -> dict[str, Array]:
    """Each area's points, and the sources that it names: a beamformer's peak can be narrow."""
    own = result._subject.parcels if result._subject else None
    parcels = dict(own or template_atlas(result.frames, brainstem=False).parcels())
    for source, ((name, _), *_) in zip(result.sources, result.areas(), strict=True):
        parcels[name] = np.vstack([*parcels.get(name, ()), source.position])
    return parcels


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
