"""What was found for each event, and its clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quietfield.base.records import from_dict
from quietfield.core.diagnostic import Diagnostic
from quietfield.results.findings import Findings
from quietfield.results.rows import COLUMNS, source_rows
from quietfield.results.run import Provenance

CLUSTER_REACH = 0.015  # metres
EVENT_COLUMNS = ("event", "label", "onset_s", "gof", "cluster", *COLUMNS, "warnings")


@dataclass(frozen=True, eq=False)
class EventFindings:
    """One result for each event, without its map. Times in a result count from its event.

    `onsets` are in seconds from the start of the recording. `warnings` concern all events,
    and `diagnostics` has their codes and values.
    """

    results: Sequence[Findings]
    onsets: list[float]
    labels: list[str]
    warnings: list[str]
    run: dict[str, Any]
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<EventResults of {self.results[0].method}: {len(self.results)} events>"

    @property
    def _run(self) -> Provenance:
        return from_dict(Provenance, self.run)

    def clusters(self) -> list[list[int]]:
        """For each event, its sources' cluster numbers. Cluster 1 is the largest.

        The source with the most others within 15 mm starts a cluster with those, and so on.
        """
        points = np.vstack([result.positions() for result in self.results])
        near = [
            np.flatnonzero(np.linalg.norm(points - point, axis=1) <= CLUSTER_REACH)
            for point in points
        ]
        numbers = np.zeros(len(points), dtype=int)
        while (free := np.flatnonzero(numbers == 0)).size:
            members = max((near[i][numbers[near[i]] == 0] for i in free), key=len)
            numbers[members] = numbers.max() + 1
        edges = np.cumsum([len(result.sources) for result in self.results])[:-1]
        return [part.tolist() for part in np.split(numbers, edges)]

    def table(self) -> list[dict[str, Any]]:
        """A row for each source, and one for each event that has none, as in `sources.tsv`."""
        rows = []
        for index, (result, clusters) in enumerate(zip(self.results, self.clusters(), strict=True)):
            own = " ".join(doubt for doubt in result.warnings if doubt not in self.warnings)
            event = dict.fromkeys(EVENT_COLUMNS) | {"event": index + 1, "label": self.labels[index]}
            event |= {
                "onset_s": self.onsets[index],
                "gof": result.gof,
                "method": result.method,
                "warnings": own,
            }
            pairs = zip(source_rows(result), clusters, strict=True)
            rows += [event | row | {"cluster": cluster} for row, cluster in pairs] or [event]
        return rows
