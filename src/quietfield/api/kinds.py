"""Aligns marked events, sorts them into kinds by their fields, and localizes each average."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from quietfield.api.localize import localize_with
from quietfield.api.result import Result
from quietfield.api.sequence import ResultSequence
from quietfield.base.arrays import Array
from quietfield.base.atomic import PathLike
from quietfield.base.errors import InputError, log
from quietfield.base.storage import recast
from quietfield.core.details import ResponseTest
from quietfield.core.warning import silenced
from quietfield.methods.kinds import main_axes, p_values, robust_whitener, sort_events, strengths
from quietfield.methods.problem import Method
from quietfield.methods.subspace.music import Music
from quietfield.noise.model import NoiseModel, even_rows
from quietfield.prepare import epoching
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import Recording, Span, seconds
from quietfield.prepare.sensors.channels import rows_of
from quietfield.read.tables import write_table
from quietfield.results.events import in_order_of_onset
from quietfield.results.folder import PAGE, TABLE, replacing, write_inside
from quietfield.results.privacy import redacted
from quietfield.results.rows import COLUMNS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REACH = 0.025  # seconds by which a mark may move
SURROGATES = "marks at random times, aligned and sorted alike"
DRAWS = 99
BASELINE = 0.2  # seconds, at most
FOR_WHITENER = 20_000  # samples
FOR_AXES = 200  # the number of events from which the principal components are computed
MOST_BACKGROUND = 12_000_000  # the most values held in memory for drawing random marks


@dataclass(frozen=True, eq=False)
class Marked:
    """What is needed to read the events again: their samples, and the time limits around each."""

    recording: Recording
    onsets: Array
    limits: tuple[float, float]
    options: Options
    noise: NoiseModel


@dataclass(frozen=True, eq=False, repr=False)
class Kinds(ResultSequence):
    """Kinds of marked event: a sequence with one `Result` for each kind's average.

    The most frequent kind comes first, and each result's sources are in order of onset.

    Attributes:
        kinds: For each event, its kind counted from 1, or 0 if it belongs to none.
        shifts: For each event, the seconds by which its mark was moved to align it.
    """

    kinds: list[int]
    shifts: list[float]

    def table(self) -> list[dict[str, Any]]:
        """A row for each source, and for each kind with none. `events` counts a kind's events."""
        return [
            {"kind": number, "events": self.kinds.count(number)} | row
            for number, result in enumerate(self.results, 1)
            for row in result.table() or [dict.fromkeys(COLUMNS) | {"method": result.method}]
        ]

    def plot_summary(self, columns: int = 2) -> "Figure":
        """Plot a figure for a paper: each kind's first sources, and their time courses.

        It is 180 mm wide for two of a journal's `columns`, or 85 mm for one.
        """
        from quietfield.report import summary

        return summary.figure(summary.of_kinds(self.results, None), columns)

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        report: bool = True,
        figure: bool = False,
    ) -> None:
        """Write the table, and for each kind a result folder with its own page.

        `figure` also writes the summary figure, in both widths, as PDF and PNG.
        """
        with replacing(folder, overwrite) as draft:
            inside = {f"kind-{number}": result for number, result in enumerate(self.results, 1)}
            write_inside(inside, draft)
            shown = redacted(self, draft)
            write_table(draft / TABLE, ("kind", "events", *COLUMNS), shown.table())
            if report:
                from quietfield.report.page import render

                for name, result in zip(inside, shown, strict=True):
                    (draft / name / PAGE).write_text(render([result], None), encoding="utf-8")
            if figure:
                from quietfield.report import summary

                summary.write(summary.of_kinds(shown.results, None), draft)

    def __repr__(self) -> str:
        sizes = ", ".join(str(self.kinds.count(number + 1)) for number in range(len(self)))
        return f"<Kinds of {sizes} events>"


def average_kinds(marked: Marked, counted: Sequence[bool], method: Method) -> Kinds:
    """Sort the accepted events into kinds, and localize each kind's average.

    Events so near an end or a bad stretch that their marks cannot be moved belong to no kind.
    """
    recording, (first, last) = marked.recording, marked.limits
    reach = round(REACH * recording.sfreq)
    with silenced():
        spare = (reach + 1) / recording.sfreq
        roomy = epoching.with_room(recording, marked.onsets, first - spare, last + spare)
    if not (used := np.flatnonzero(roomy & counted)).size:
        raise InputError("No event is within the limits on the fit. Loosen them.")
    log.info("Sorting %d events", len(used))
    reader = _Reader.of(marked, reach)
    pieces = _pieces(reader.event, marked.onsets[used], reader.n_baseline)
    found = sort_events(pieces, reach)
    log.info("Sorting marks at random times, to test the kinds")
    surrogates = _surrogates(reader, int(roomy.sum()), len(used), marked.options.seed)
    rate = method.false_alarm_rate
    most = max(DRAWS, round(2 / rate))
    chances, draws = p_values(strengths(pieces, found, reach), islice(surrogates, most), reach)
    tests: list[ResponseTest | None] = [
        ResponseTest(chance, SURROGATES, draws, False, rate) for chance in chances.tolist()
    ]
    kinds, shifts = np.zeros((2, len(counted)), int)
    kinds[used], shifts[used] = found.kinds, found.shifts * (found.kinds > 0)
    options = replace(marked.options, n_sources=None)
    if len(tests) == 1 and len(used) == roomy.sum():
        # No events were selected or sorted, so the usual response test is valid for the marks as
        # given. They are moved only if they align better than random marks do.
        if chances[0] > rate:
            kinds[used], shifts[used], tests = 1, 0, [None]
        else:
            given = recording.around(np.sort(marked.onsets[used]), first, last)
            with silenced():
                tests = [
                    localize_with(given, [Music(false_alarm_rate=rate)], options)[
                        0
                    ]._details.response
                ]
    results = []
    for kind, test in enumerate(tests, 1):
        epochs = recording.around(np.sort((marked.onsets + shifts)[kinds == kind]), first, last)
        result = localize_with(epochs, [method], options, test)[0]
        results.append(recast(in_order_of_onset(result), Result))
    return Kinds(results, kinds.tolist(), (shifts / recording.sfreq).tolist())


@dataclass(frozen=True, eq=False)
class _Reader:
    """Reads whitened pieces of the recording: a baseline, then the window with its margins.

    `span` is a piece's range of samples, counted from its mark. Random marks are drawn from
    `background` (rank, times), and `starts` are the samples in it at which a piece fits. The
    whitener is computed from that background too. The noise model is not used, because it was
    fitted away from the marks and would make them differ from random ones.
    """

    recording: Recording
    rows: Array
    whitener: Array
    span: Span
    n_baseline: int
    background: Array
    starts: Array

    @classmethod
    def of(cls, marked: Marked, reach: int) -> "_Reader":
        recording, even = marked.recording, even_rows(marked.noise)
        rows = rows_of(recording.info, marked.noise.ch_names)
        first, last = seconds(marked.options.window, "window", 0, 0)
        start = max(min(marked.limits[0], first), first - BASELINE)
        start, first, last = (round(time * recording.sfreq) for time in (start, first, last))
        length = last - start + 2 * reach + 1
        spans = _background(marked, length)
        parts = list(pairwise(np.cumsum([0, *(high - low for low, high in spans)])))
        background = np.empty((len(even), parts[-1][1]), np.float32)
        for span, (low, high) in zip(spans, parts, strict=True):
            values = even @ recording.read(rows, *span)[0]
            background[:, low:high] = values - values.mean(axis=1, keepdims=True)
        whitener = robust_whitener(background[:, :: background.shape[1] // FOR_WHITENER + 1])
        for low, high in parts:
            background[:, low:high] = whitener @ background[:, low:high]
        starts = np.concatenate([np.arange(low, high - length + 1) for low, high in parts])
        span = start - reach, last + reach + 1
        return cls(recording, rows, whitener @ even, span, first - start, background, starts)

    def event(self, onset: int) -> Array:
        values = self.recording.read(self.rows, onset + self.span[0], onset + self.span[1])[0]
        return np.asarray(self.whitener @ (values - values.mean(axis=1, keepdims=True)), np.float32)

    def in_background(self, start: int) -> Array:
        return self.background[:, start : start + self.span[1] - self.span[0]]


def _pieces(read: Callable[[int], Array], onsets: Array, n_baseline: int) -> Array:
    """The data after each baseline, in principal components: (events, components, times)."""
    axes = main_axes(
        read(onset)[:, n_baseline:] for onset in onsets[:: len(onsets) // FOR_AXES + 1]
    )
    pieces = np.array([axes.T @ read(onset) for onset in onsets])
    offsets = pieces[..., : n_baseline or None].mean(axis=2, keepdims=True)
    return np.asarray(pieces[..., n_baseline:] - offsets)


def _surrogates(reader: _Reader, total: int, count: int, seed: int) -> Iterator[Array]:
    """Yield sets of `count` pieces around marks at random times, for the null distribution.

    If limits on the fit selected `count` of `total` events, the same share of the random marks is
    selected, by their power.
    """
    rng = np.random.default_rng(seed)
    read, n_baseline = reader.in_background, reader.n_baseline
    while True:
        chosen = rng.choice(reader.starts, total)
        if count < total:
            powers = [read(start)[:, n_baseline:].var(axis=1).sum() for start in chosen]
            chosen = chosen[np.argsort(powers)[-count:]]
        yield _pieces(read, chosen, n_baseline)


def _background(marked: Marked, length: int) -> list[Span]:
    """The stretches in which random marks may fall: all good data, if that fits in memory.

    The events are not cut out, because a random mark must be able to hit the same artefacts as a
    real one. For the same reason, stretches with marks are kept first if the recording is too long.
    """
    stretches = [
        (int(low), int(high))
        for start, stop in marked.recording.good
        if stop - start >= length
        for low, high in pairwise(np.linspace(start, stop, (stop - start) // (8 * length) + 2))
    ]
    starts, stops = np.transpose(stretches)
    onsets = np.sort(marked.onsets)
    is_empty = np.searchsorted(onsets, starts) == np.searchsorted(onsets, stops)
    order = np.lexsort([np.random.default_rng(0).random(len(starts)), is_empty])
    values = marked.noise.rank * np.cumsum((stops - starts)[order])
    count = max(int(np.searchsorted(values, MOST_BACKGROUND)), 1)
    return [stretches[index] for index in np.sort(order[:count])]
