"""Where the recording's head lies: on the template, and on the subject's MRI."""

from dataclasses import dataclass

import mne
import numpy as np

from quietfield.anatomy import template
from quietfield.anatomy.frames import Frames, read_transform, subject_folder, template_surface
from quietfield.anatomy.freesurfer import Subject
from quietfield.anatomy.head_points import HeadPoints
from quietfield.anatomy.register import Registration
from quietfield.base.arrays import Array, transform
from quietfield.core.warning import warn
from quietfield.head.grid import typical_spacing
from quietfield.head.sphere import fit_sphere
from quietfield.head.surfaces import Surface, even_sphere
from quietfield.prepare.options import Options
from quietfield.prepare.sensors.electrodes import Electrodes, head_points
from quietfield.read import labels

POOR_FIT = 0.01  # metres: a larger RMS distance of head points from the scalp is a poor fit
NEAREST_SCALP, FARTHEST_SCALP = -0.002, 0.035  # plausible scalp heights above the brain, in metres
WHOLE_BRAIN = 0.09  # a whole brain's least size along each axis, in metres
# The largest shift of the head points that a correct transform leaves, in metres. Against the brain
# it is larger along y and z, where the thickness of skull and scalp differs between people.
SCALP_SHIFT, BRAIN_SHIFT, ROUGH_SHIFT = 0.006, np.array([0.005, 0.008, 0.010]), 0.02


@dataclass(frozen=True, eq=False)
class Placement:
    """The head's coregistration. `standard` are unmeasured electrodes, placed by their labels."""

    points: HeadPoints
    on_template: Registration
    measured: bool
    standard: dict[str, Array]
    to_mri: Array | None
    subject: Subject | None
    on_subject: Registration | None

    @classmethod
    def of(
        cls, options: Options, info: mne.Info, electrodes: Electrodes | None, has_meg: bool
    ) -> "Placement":
        points, to_mri = (
            head_points(info, electrodes, has_meg),
            read_transform(options.trans, options.head),
        )
        labelled = {} if electrodes is None else _labelled(info, electrodes)
        measured = electrodes is None or _measured(electrodes, labelled)
        own_shape = has_meg and points.scalp() is not None
        on_template = template.fit(points, labelled, measured or own_shape)
        subject, on_subject = None, None
        if options.subject is not None:
            subject = Subject(subject_folder(options.subject, options.subjects_dir))
            on_subject = _on_subject(subject, points, to_mri)
            to_mri = on_subject.matrix
        standard = {} if measured or len(labelled) < template.FEWEST_LABELS else labelled
        return cls(points, on_template, measured, standard, to_mri, subject, on_subject)

    @property
    def frames(self) -> Frames:
        to_mni = None if self.subject is None else self.subject.to_mni @ self.to_mri
        onward = None if self.subject is None else self.subject.to_mni152
        is_measured = not self.standard and self.points.scalp() is not None
        to_template = self.on_template.matrix
        return Frames(
            template.LOWERED @ to_template if is_measured else to_template,
            self.to_mri,
            to_mni,
            None if onward is None else onward @ self.to_mri,
        )

    def template_electrodes(self, places: Array) -> Array:
        """Electrodes in the template's frame."""
        by_place = {place.tobytes(): key for key, place in self.standard.items()}
        moved = transform(self.on_template.matrix, places)
        for index, place in enumerate(places):
            if (key := by_place.get(place.tobytes())) is not None:
                moved[index] = template.standard_places()[key]
        return moved


def distance_from(scalp: Surface, points: Array) -> float:
    return float(np.sqrt(np.mean(scalp.heights(points) ** 2)))


def check_scalp(scalp: Surface, to_mri: Array, points: HeadPoints) -> None:
    """Warn if the head points lie shifted against the scalp of the MRI."""
    if (shape := points.scalp()) is not None:
        own = scalp.moved(np.linalg.inv(to_mri))
        _check_shift(own.heights(shape), own.normals[own.nearest(shape)], SCALP_SHIFT)


def check_brain(brain: Array, points: HeadPoints, limit: Array | float | None) -> None:
    """Warn unless the brain (in the head frame) lies inside the digitised scalp.

    A whole brain must also lie near the scalp, and be centred in it to within `limit`, if given.
    """
    if (scalp := points.fullest()) is None:
        return
    heights, outward = _over(brain, scalp)
    lowest, usual = np.quantile(heights, [0.05, 0.5])
    is_whole = np.ptp(brain, axis=0).min() > WHOLE_BRAIN
    if lowest < NEAREST_SCALP:
        warn("brain_off_head_points", height_mm=lowest * 1e3)
    elif usual > FARTHEST_SCALP and is_whole:
        warn("brain_off_head_points", height_mm=usual * 1e3)
    elif is_whole and limit is not None:
        _check_shift(heights, outward, limit)


def check_unregistered(sources: Array, is_discrete: bool, points: HeadPoints) -> None:
    """Check a forward solution that was made with no transform.

    That is right for chosen points, and for a grid in a sphere, which may reach through the scalp
    but shares its middle. Sources in the shape of a brain are checked as with any transform.
    """
    scalp, sides = points.fullest(), np.ptp(sources, axis=0)
    if scalp is None or sides.min() <= WHOLE_BRAIN:
        return
    if is_discrete or np.ptp(sides) < 1.5 * typical_spacing(sources):
        _check_shift(*_over(sources, scalp), ROUGH_SHIFT)
    else:
        check_brain(sources, points, BRAIN_SHIFT)


def _over(brain: Array, scalp: Array) -> tuple[Array, Array]:
    """The height of each point of the scalp over the brain's convex hull, and its direction."""
    outward = even_sphere(300).vertices
    heights = scalp @ outward.T - np.max(brain @ outward.T, axis=0)
    return heights.max(axis=1), outward[heights.argmax(axis=1)]


def _check_shift(heights: Array, outward: Array, limit: Array | float) -> None:
    """Fit the heights as a shift along `outward`, plus a constant for hair, electrodes or skull.

    The mean height would miss a shift, since the points on its sides slide along the surface.
    """
    design = np.column_stack([outward, np.ones(len(heights))])
    misfits = np.abs(heights - design @ np.linalg.lstsq(design, heights)[0])
    kept = misfits <= np.quantile(misfits, 0.9)
    solver = np.linalg.pinv(design[kept])
    fitted = solver @ heights[kept]
    error = np.std(heights[kept] - design[kept] @ fitted) * np.linalg.norm(solver[:3], axis=1)
    if np.linalg.norm(fitted[:3] / np.maximum(limit, 3 * error)) > 1:
        warn("transform_shifted", shift_mm=fitted[:3] * 1e3)


def _on_subject(subject: Subject, points: HeadPoints, to_mri: Array | None) -> Registration:
    if to_mri is None:
        found = subject.coregister(points)
    else:
        shape, off = points.fullest(), np.nan
        if shape is not None and subject.scalp is not None:
            off = distance_from(subject.scalp, transform(to_mri, shape))
        found = Registration(to_mri, off, "the given transform")
    if found.residual > POOR_FIT:
        warn("head_points_off_scalp", residual_mm=found.residual * 1e3, fitted_to=found.basis)
    elif to_mri is not None and subject.scalp is not None:
        check_scalp(subject.scalp, to_mri, points)
    elif to_mri is not None and subject.inner_skull is not None:
        brain = transform(np.linalg.inv(to_mri), subject.inner_skull.vertices)
        check_brain(brain, points, BRAIN_SHIFT)
    elif to_mri is not None:  # fsaverage's brain, where the subject's would be
        brain = template_surface("inner_skull-bem")[0]
        check_brain(transform(np.linalg.inv(subject.to_mni @ to_mri), brain), points, ROUGH_SHIFT)
    return found


def _labelled(info: mne.Info, electrodes: Electrodes) -> dict[str, Array]:
    """The electrodes by standard label, or none if so few have one that it may be chance."""
    pairs = labels.bipolar_pairs(info, list(electrodes.places))
    named = {
        key: place
        for name, own in electrodes.places.items()
        for key, place in zip(pairs.get(name, labels.electrode(name).split("-")), own, strict=False)
    }
    known = {key: place for key, place in named.items() if key in template.standard_places()}
    return known if len(known) >= 0.6 * len(named) else {}


def _measured(electrodes: Electrodes, labelled: dict[str, Array]) -> bool:
    """Whether positions were measured, being neither on a sphere nor the standard ones."""
    places = electrodes.layout(list(electrodes.places))[0]
    center, radius = fit_sphere(places)
    if len(places) > 4 and np.std(np.linalg.norm(places - center, axis=1)) < 0.005 * radius:
        return False
    apart = [
        np.linalg.norm(place - labels.template().get(key, 0)) for key, place in labelled.items()
    ]
    return not apart or bool(np.median(apart) > 1e-4)
