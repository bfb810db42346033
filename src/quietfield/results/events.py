"""What was found for each event, and its clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from quietfield.anatomy.places import Place
from quietfield.base.records import from_dict
from quietfield.core.diagnostic import Diagnostic
from quietfield.results.findings import Findings
from quietfield.results.rows import COLUMNS, radius_mm, source_rows
from quietfield.results.run import Provenance

CLUSTER_REACH = 0.015  # metres
EVENT_COLUMNS = ("event", "label", "onset_s", "gof", "cluster", *COLUMNS, "warnings", "counted")


@dataclass(frozen=True, eq=False)
class EventFindings:
    """The sources of single events, with one result for each event.

    The results have no maps, and their times are counted from their own event.

    Attributes:
        onsets: The events' times, in seconds from the start of the recording.
        labels: The events' names.
        warnings: The warnings that concern all events.
        diagnostics: The codes and values of those warnings.
        min_gof: The goodness of fit that an event needs to be accepted. Only accepted events are
            clustered and averaged; they are marked in the table's column `counted`.
        max_radius: The largest 95 % radius of an accepted event's first source, in metres.
    """

    results: Sequence[Findings]
    onsets: list[float]
    labels: list[str]
    warnings: list[str]
    run: dict[str, Any]
    diagnostics: list[Diagnostic] = field(default_factory=list)
    min_gof: float | None = None
    max_radius: float | None = None

    def __repr__(self) -> str:
        return f"<EventResults of {self.results[0].method}: {len(self.results)} events>"

    @property
    def _run(self) -> Provenance:
        return from_dict(Provenance, self.run)

    @property
    def _counted(self) -> list[bool]:
        def counts(result: Findings) -> bool:
            if self.min_gof is not None and not (result.sources and result.gof >= self.min_gof):
                return False
            own = result.sources[0].covariance if result.sources else None
            limit = self.max_radius
            return limit is None or (own is not None and radius_mm(own) <= 1e3 * limit)

        return list(map(counts, self.results))

    def places(self) -> list[list[Place]]:
        """For each event, the places of its sources."""
        return [result.places() for result in self.results]

    def clusters(self) -> list[list[int]]:
        """For each event, its sources' cluster numbers. Cluster 1 is the largest, and 0 means none.

        The source with the most others within 15 mm forms a cluster with them. This is repeated
        with the remaining sources.
        """
        points = np.vstack([result.positions() for result in self.results])
        counted = np.repeat(self._counted, [len(result.sources) for result in self.results])
        near = [
            np.flatnonzero(counted & (np.linalg.norm(points - point, axis=1) <= CLUSTER_REACH))
            for point in points
        ]
        numbers = np.zeros(len(points), dtype=int)
        while (free := np.flatnonzero(counted & (numbers == 0))).size:
            members = max((near[i][numbers[near[i]] == 0] for i in free), key=len)
            numbers[members] = numbers.max() + 1
        edges = np.cumsum([len(result.sources) for result in self.results])[:-1]
        return [part.tolist() for part in np.split(numbers, edges)]

    def table(self) -> list[dict[str, Any]]:
        """A row for each source, and one for each event that has none, as in `sources.tsv`."""
        rows, counted = [], self._counted
        for index, (result, clusters) in enumerate(zip(self.results, self.clusters(), strict=True)):
            own = " ".join(text for text in result.warnings if text not in self.warnings)
            event = dict.fromkeys(EVENT_COLUMNS) | {"event": index + 1, "label": self.labels[index]}
            event |= {
                "onset_s": self.onsets[index],
                "gof": result.gof,
                "method": result.method,
                "warnings": own,
                "counted": counted[index],
            }
            pairs = zip(source_rows(result), clusters, strict=True)
            rows += [event | row | {"cluster": cluster or None} for row, cluster in pairs] or [
                event
            ]
        return rows


def in_order_of_onset(result: Findings) -> Findings:
    """The result with its sources sorted by onset and then by peak time, not by strength."""
    peaks = [result.times[np.abs(source.moment).argmax()] for source in result.sources]
    starts = [(s.active or (peak,))[0] for s, peak in zip(result.sources, peaks, strict=True)]
    order = np.lexsort([peaks, starts]).tolist()
    named, posterior, filters = result._named, result.posterior, result._dipole_filters
    if posterior is not None:
        labels = np.append(np.argsort(order), -1).astype(int)[posterior.labels]
        places, moments = posterior.best_positions[order], posterior.best_moments[order]
        posterior = replace(posterior, labels=labels, best_positions=places, best_moments=moments)
    if filters is not None and filters.orientations is not None:
        filters = replace(
            filters,
            positions=filters.positions[order],
            orientations=filters.orientations[order],
            weights=filters.weights[order],
        )
    if (fields := result._dipole_fields) is not None:
        fields = replace(fields, patterns=fields.patterns[order], changes=fields.changes[order])
    return replace(
        result,
        sources=[result.sources[index] for index in order],
        posterior=posterior,
        _named=named and replace(named, places=[named.places[index] for index in order]),
        _dipole_filters=filters,
        _dipole_fields=fields,
    )
