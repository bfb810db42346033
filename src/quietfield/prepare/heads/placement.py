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
from quietfield.core.doubts import warn
from quietfield.head.sphere import fit_sphere
from quietfield.head.surfaces import Surface, even_sphere
from quietfield.prepare.options import Options
from quietfield.prepare.sensors.electrodes import Electrodes, head_points
from quietfield.read import labels

POOR_FIT = 0.01  # the root-mean-square distance of head points from a scalp that is not theirs
NEAREST_SCALP, FARTHEST_SCALP = -0.002, 0.035  # over the brain
WHOLE_BRAIN = 0.09  # metres along each axis


@dataclass(frozen=True, eq=False)
class Placement:
    """`standard` are the electrodes that count by their label, as nobody measured them."""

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


def doubt_brain(brain: Array, points: HeadPoints) -> None:
    """A brain, in the head frame, lies inside the digitised scalp, and a whole one near it."""
    if (scalp := points.fullest()) is None:
        return
    outward = even_sphere(300).vertices.T
    heights = np.max(scalp @ outward - np.max(brain @ outward, axis=0), axis=1)
    lowest, usual = np.quantile(heights, [0.05, 0.5])
    if lowest < NEAREST_SCALP:
        warn("brain_off_head_points", height_mm=lowest * 1e3)
    elif usual > FARTHEST_SCALP and np.ptp(brain, axis=0).min() > WHOLE_BRAIN:
        warn("brain_off_head_points", height_mm=usual * 1e3)


def _on_subject(subject: Subject, points: HeadPoints, to_mri: Array | None) -> Registration:
    if to_mri is None:
        found = subject.coregister(points)
    else:
        shape, off = points.fullest(), np.nan
        if shape is not None and subject.scalp is not None:
            off = distance_from(subject.scalp, transform(to_mri, shape))
        found = Registration(to_mri, off, "the given transform")
        if subject.scalp is None:  # fsaverage's brain, where the subject's would be
            brain = template_surface("inner_skull-bem")[0]
            doubt_brain(transform(np.linalg.inv(subject.to_mni @ to_mri), brain), points)
    if found.residual > POOR_FIT:
        warn("head_points_off_scalp", residual_mm=found.residual * 1e3, fitted_to=found.basis)
    return found


def _labelled(info: mne.Info, electrodes: Electrodes) -> dict[str, Array]:
    """The electrodes by standard label; none if so few have one that it is chance."""
    pairs = labels.bipolar_pairs(info, list(electrodes.places))
    named = {
        key: place
        for name, own in electrodes.places.items()
        for key, place in zip(pairs.get(name, labels.electrode(name).split("-")), own, strict=False)
    }
    known = {key: place for key, place in named.items() if key in template.standard_places()}
    return known if len(known) >= 0.6 * len(named) else {}


def _measured(electrodes: Electrodes, labelled: dict[str, Array]) -> bool:
    """No head is a sphere, and none has just the standard head's positions."""
    places = electrodes.layout(list(electrodes.places))[0]
    center, radius = fit_sphere(places)
    if len(places) > 4 and np.std(np.linalg.norm(places - center, axis=1)) < 0.005 * radius:
        return False
    apart = [
        np.linalg.norm(place - labels.template().get(key, 0)) for key, place in labelled.items()
    ]
    return not apart or bool(np.median(apart) > 1e-4)
