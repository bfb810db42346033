"""The template head, fsaverage, and its fit to a person. Its frame is MNI305."""

from collections.abc import Mapping
from functools import cache
from importlib.resources import as_file, files

import mne
import numpy as np

from quietfield.anatomy.frames import template_surface
from quietfield.anatomy.head_points import HeadPoints
from quietfield.anatomy.layers import solved
from quietfield.anatomy.register import Marks, Registration, register
from quietfield.base.arrays import Array
from quietfield.head.bem import Bem
from quietfield.head.surfaces import Surface
from quietfield.read.files import quiet_mne
from quietfield.read.labels import electrode

SKULL = 0.006  # its thickness; MNE ships no outer skull
FIDUCIAL_SPREAD, LABEL_SPREAD, GUESSED_SPREAD = 0.006, 0.006, 0.015
FEWEST_LABELS = 6
CENTER = np.array([0.0, -0.02, 0.005])  # of the sphere that fits the upper head
# fsaverage's brain lies lower in its scalp than most people's, so fitting scalps puts their brains
# too high. This corrects a measured head that was fitted to the template, to give MNI305.
LOWERED = np.array([[1.0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, -0.0035], [0, 0, 0, 1]])


@cache
def scalp() -> Surface:
    return Surface(*template_surface("head"))


@cache
def bem() -> Bem:
    return solved(Surface(*template_surface("inner_skull-bem")), SKULL, scalp())


@cache
def fiducials() -> Array:
    """Left, nasion and right."""
    with (
        as_file(files("mne") / "data" / "fsaverage" / "fsaverage-fiducials.fif") as path,
        quiet_mne(),
    ):
        marks = mne.io.read_fiducials(path)[0]
    return np.array([mark["r"] for mark in sorted(marks, key=lambda mark: mark["ident"])], float)


@cache
def standard_places() -> dict[str, Array]:
    """The 10–5 system on the template."""
    places = mne.channels.make_standard_montage("fsaverage_1005").get_positions()["ch_pos"]
    return {electrode(name): place for name, place in places.items()}


def fit(points: HeadPoints, labelled: Mapping[str, Array], measured: bool) -> Registration:
    """Rotate, shift and scale the head onto the template.

    `labelled` are electrodes with standard labels. Unless the points were `measured` on this
    person, they say nothing about the head's shape, and only the labels are used.
    """
    if len(labelled) >= FEWEST_LABELS and (points.fiducials is None or not measured):
        targets = np.array([standard_places()[key] for key in labelled])
        marks = Marks(np.array(list(labelled.values())), targets, LABEL_SPREAD)
        if not measured:
            return register(marks, marks.points, scalp(), True, "the electrodes' labels")
        basis = "the electrodes' labels"
    elif points.fiducials is not None:
        marks, basis = Marks(points.fiducials, fiducials(), FIDUCIAL_SPREAD), "the fiducials"
    else:
        center, radius = points.sphere(quiet=True)
        usual = np.array([[-0.85, -0.1, -0.45], [0, 1, -0.45], [0.85, -0.1, -0.45]])
        marks, basis = Marks(center + radius * usual, fiducials(), GUESSED_SPREAD), "a usual head"
    if (shape := points.fullest()) is not None:
        basis = f"{len(shape)} points on the scalp" + f" and {basis}" * (
            marks.spread < GUESSED_SPREAD
        )
    return register(marks, shape, scalp(), True, basis)
