"""Spatial filters, which can be applied to other data and times than those that were localized."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.errors import InputError, listing
from quietfield.base.limits import require_memory
from quietfield.core.estimate import Rule
from quietfield.core.warning import warn
from quietfield.head.model import BLOCK_POINTS, Field
from quietfield.methods.linear.multi_source import MultiSource
from quietfield.methods.problem import Problem
from quietfield.prepare.recordings.compensation import regraded
from quietfield.prepare.recordings.recording import Recording, wrap
from quietfield.prepare.sensors.channels import rows_of
from quietfield.read.types import Data
from quietfield.results.head_parts import SphereParts, TableParts, parts_of
from quietfield.results.layout import Layout, foreign_projectors, lacking_channels
from quietfield.results.runs import Runs

CHUNK_VALUES = 1_000_000
AREA_SLACK = 0.004  # metres by which a point of an area may lie outside the head model


@dataclass(frozen=True, eq=False)
class Filters:
    """Spatial filters, which turn the channels' data into source time courses.

    Attributes:
        positions: The filters' points, in metres in `frame`.
        orientations: One direction for each point, or None. Directions are always in the head
            frame.
        weights: (points, channels) for moments along `orientations`, or (points, 3, channels) for
            moments along x, y and z. They include the projectors and the EEG reference.
        ch_names: The channels of `weights`. With several runs these are the common channels, and
            `apply` maps a run's data onto them.
    """

    positions: Array
    orientations: Array | None
    weights: Array = field(repr=False)
    ch_names: tuple[str, ...] = field(repr=False)
    compensation: int | None = field(default=None, repr=False)
    _layout: Layout | None = field(default=None, repr=False)
    frame: str = "head"
    _runs: Runs | None = field(default=None, repr=False)

    def apply(self, data: Data | Recording) -> Array:
        """Apply the filters to a Raw, Epochs or Evoked, which is read in chunks.

        No baseline is subtracted. A warning is issued if the data have another head position,
        electrode placement or projector than the filters were made for.

        Returns:
            Signed time courses. Their shape is that of `weights` with times in place of channels,
                and with a first axis of trials for epochs. Spans annotated as bad are NaN.
        """
        recording = wrap(data)
        return self._suited_to(recording)._courses(recording)

    def _suited_to(self, recording: Recording) -> "Filters":
        """The filters for a recording, which must have their channels."""
        if self._runs is not None:
            run = self._runs.like(recording)
            own = self.weights @ run.mapping, run.ch_names, run.compensation, run.layout
            return Filters(self.positions, self.orientations, *own)._suited_to(recording)
        if lacking := lacking_channels(recording.info, self.ch_names):
            raise InputError(
                f"The filters need channels that are missing or bad here: {listing(lacking)}. "
                "Make them without those."
            )
        return self

    def _courses(self, recording: Recording) -> Array:
        info = recording.info
        if self.compensation is not None and recording.compensation not in (
            None,
            self.compensation,
        ):
            recording = regraded(recording, self.compensation)
        rows, weights = rows_of(info, self.ch_names), self.weights.reshape(-1, len(self.ch_names))
        if self._layout is not None:
            self._layout.compare(Layout.of(info, self.ch_names), self.ch_names)
        if foreign := foreign_projectors(info, self.ch_names, weights):
            warn("filters_other_projector", projectors=foreign)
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
    """Everything needed to compute a filter at any point. It is stored with the result."""

    rule: Rule | MultiSource
    head: SphereParts | TableParts
    spacing: float
    whitener: Array
    ch_names: tuple[str, ...]
    compensation: int | None
    layout: Layout
    runs: Runs | None = None

    @classmethod
    def of(
        cls, rule: Rule | MultiSource, problem: Problem, layout: Layout, runs: Runs | None = None
    ) -> "FilterMaker":
        noise, head = problem.noise, parts_of(problem.head)
        names, grade = noise.ch_names, noise.origin.compensation
        return cls(rule, head, problem.spacing, noise.whitener, names, grade, layout, runs)

    def filters(self, positions: Array, orientations: Array | None, weights: Array) -> Filters:
        """Wrap `weights` on these channels as `Filters`."""
        sensors = self.ch_names, self.compensation, self.layout
        return Filters(positions, orientations, weights, *sensors, _runs=self.runs)

    @cached_property
    def _field(self) -> Field:
        return Field.of(self.head.build(), self.whitener)

    def __call__(
        self, positions: Array, orientations: Array | None, frame: str = "head"
    ) -> Filters:
        """The filters at `positions` in the head frame. `frame` is only for the error message."""
        asked = np.asarray(positions, dtype=float).reshape(-1, 3)
        require_memory(asked.size * len(self.ch_names), "The filters", "Take fewer points.")
        points = self._field.head.confine(np.nan_to_num(asked))
        inside = np.linalg.norm(points - asked, axis=1) <= max(2 * self.spacing, 0.01)
        if not inside.all():
            raise InputError(
                f"Position {listing(np.flatnonzero(~inside) + 1, 4)} lies outside the brain, if it "
                f"is in metres in the frame {frame!r}. Give metres, and their frame as frame=."
            )
        axes, whitened = self.rule.at(self._field, points)
        weights = axes.swapaxes(1, 2) @ (whitened @ self.whitener)
        if orientations is not None:
            weights = np.einsum("px,pxc->pc", orientations, weights)
        return self.filters(points, orientations, weights)

    def reached(self, parcels: Mapping[str, Array]) -> dict[str, Array]:
        """Each area's points that lie inside the head model. Areas with none are left out."""
        moved = {name: self._field.head.confine(points) for name, points in parcels.items()}
        near = {n: np.linalg.norm(moved[n] - parcels[n], axis=1) <= AREA_SLACK for n in parcels}
        if not any(each.any() for each in near.values()):
            raise InputError("No point of the head model lies in a named area. Check its frame.")
        return {name: moved[name][kept] for name, kept in near.items() if kept.any()}

    def peaks(self, parcels: Sequence[Array]) -> tuple[Array, Array]:
        """Each area's strongest point, and the orientation there."""
        rule = self.rule
        assert not isinstance(rule, MultiSource)

        def activity(points: Array) -> Array:
            axes, rows = rule.at(self._field, points)
            heights, directions = rule.activity(rows)
            return np.column_stack([heights, points, np.einsum("pk,pkx->px", directions, axes)])

        def best(points: Array) -> Array:
            found = np.vstack([activity(points[own]) for own in blocks(len(points), BLOCK_POINTS)])
            return np.asarray(found[found[:, 0].argmax(), 1:])

        found = np.array(parallel_map(best, parcels))
        return found[:, :3], found[:, 3:]

    def means(self, parcels: Sequence[Array], directions: Sequence[Array]) -> Filters:
        """For each area, the mean of its points' filters along their `directions`."""

        def mean(index: int) -> Array:
            points, total = parcels[index], np.zeros(len(self.whitener))
            for own in blocks(len(points), BLOCK_POINTS):
                axes, rows = self.rule.at(self._field, points[own])
                total += np.einsum("pk,pkr->r", np.vecdot(axes, directions[index][own, None]), rows)
            return np.asarray(total @ self.whitener / len(points))

        weights = np.array(parallel_map(mean, range(len(parcels))))
        middles, along = (
            np.array([p.mean(axis=0) for p in each]) for each in (parcels, directions)
        )
        return self.filters(middles, unit(along), weights)
