"""Spatial filters that outlive the window that they were made for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks
from quietfield.base.errors import InputError, listing
from quietfield.base.limits import require_memory
from quietfield.core.estimate import Rule
from quietfield.head.model import Field
from quietfield.methods.problem import Problem
from quietfield.prepare.recordings.compensation import regraded
from quietfield.prepare.recordings.recording import wrap
from quietfield.prepare.sensors.channels import rows_of
from quietfield.read.labels import match
from quietfield.read.types import Data
from quietfield.results.head_parts import SphereParts, TableParts, parts_of
from quietfield.results.layout import Layout, check_projectors

CHUNK_VALUES = 1_000_000
AREA_SLACK = 0.004  # metres by which a point of an area may lie outside the head model


@dataclass(frozen=True, eq=False)
class Filters:
    """`weights` turn the channels `ch_names` into moments at `positions`.

    They are (points, 3, channels) for moments along x, y and z, or (points, channels) for
    moments along `orientations`. Projectors and the EEG reference are part of them.
    """

    positions: Array
    orientations: Array | None
    weights: Array = field(repr=False)
    ch_names: tuple[str, ...] = field(repr=False)
    compensation: int | None = field(default=None, repr=False)
    _layout: Layout | None = field(default=None, repr=False)

    def apply(self, data: Data) -> Array:
        """Signed time courses of a Raw, Epochs or Evoked, read in chunks.

        The shape is that of `weights` with times in place of channels, and with trials in
        front for epochs. No baseline is taken off. Spans annotated as bad are NaN. Another
        head position, placement or projector than the filters' own gets a warning.
        """
        recording = wrap(data)
        info = recording.info
        found = match(self.ch_names, info["ch_names"])
        lacking = [
            n for n in self.ch_names if n not in found or info["ch_names"][found[n]] in info["bads"]
        ]
        if lacking:
            raise InputError(
                f"The filters need channels that are missing or bad here: {listing(lacking)}. "
                "Make them without those."
            )
        if self.compensation is not None and recording.compensation not in (
            None,
            self.compensation,
        ):
            recording = regraded(recording, self.compensation)
        rows, weights = rows_of(info, self.ch_names), self.weights.reshape(-1, len(self.ch_names))
        if self._layout is not None:
            self._layout.compare(Layout.of(info, self.ch_names), self.ch_names)
        check_projectors(info, self.ch_names, weights)
        shape = recording.n_trials, len(weights), recording.n_times
        require_memory(
            np.prod(shape, dtype=float), "The time courses", "Take fewer points or less data."
        )
        courses = np.full(shape, np.nan)
        for trial in range(recording.n_trials):
            for first, last in recording.good:
                for block in blocks(last - first, CHUNK_VALUES // len(rows)):
                    start, stop = first + block.start, first + block.stop
                    courses[trial, :, start:stop] = (
                        weights @ recording.read(rows, start, stop, trial)[0]
                    )
        courses = courses.reshape(len(courses), *self.weights.shape[:-1], recording.n_times)
        return courses if recording.kind == "epochs" else np.asarray(courses[0])


@dataclass(frozen=True, eq=False)
class FilterMaker:
    """All that filters at any point are made from. It is stored with the result."""

    rule: Rule
    head: SphereParts | TableParts
    spacing: float
    whitener: Array
    ch_names: tuple[str, ...]
    compensation: int | None
    layout: Layout

    @classmethod
    def of(cls, rule: Rule, problem: Problem, info: mne.Info) -> "FilterMaker":
        noise, head = problem.noise, parts_of(problem.head)
        names, grade = noise.ch_names, noise.origin.compensation
        return cls(
            rule, head, problem.spacing, noise.whitener, names, grade, Layout.of(info, names)
        )

    @cached_property
    def _field(self) -> Field:
        return Field.of(self.head.build(), self.whitener)

    def __call__(self, positions: Array, orientations: Array | None) -> Filters:
        asked = np.asarray(positions, dtype=float).reshape(-1, 3)
        require_memory(asked.size * len(self.ch_names), "The filters", "Take fewer points.")
        points = self._field.head.confine(np.nan_to_num(asked))
        if not np.all(np.linalg.norm(points - asked, axis=1) <= 2 * self.spacing):
            raise InputError("A position lies outside the brain. Give metres, in the head frame.")
        axes, whitened = self.rule(*self._field.at(points))
        weights = axes.swapaxes(1, 2) @ (whitened @ self.whitener)
        if orientations is not None:
            weights = np.einsum("px,pxc->pc", orientations, weights)
        return Filters(points, orientations, weights, self.ch_names, self.compensation, self.layout)

    def peaks(self, parcels: Mapping[str, Array]) -> tuple[list[str], Array, Array]:
        """The areas within the head model, with each one's most active point and direction."""

        def activity(axes: Array, gain: Array) -> Array:
            axes, rows = self.rule(axes, gain)
            heights, directions = self.rule.activity(rows)
            return np.column_stack([heights, np.einsum("pk,pkx->px", directions, axes)])

        asked = np.vstack(list(parcels.values()))
        points = self._field.head.confine(asked)
        kept = np.linalg.norm(points - asked, axis=1) <= AREA_SLACK
        if not kept.any():
            raise InputError("No point of the head model lies in a named area. Check its frame.")
        owners = np.repeat(list(parcels), [len(each) for each in parcels.values()])[kept]
        found = self._field.scan(points[kept], activity)
        names = list(dict.fromkeys(owners.tolist()))
        best = [np.argmax(np.where(owners == name, found[:, 0], -np.inf)) for name in names]
        return names, points[kept][best], found[best, 1:]
