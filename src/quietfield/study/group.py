"""Everyone's sources for one condition, window and method, and the places that they share."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

AREA_COLUMNS = (
    "task", "condition", "window", "method", "area", "people", "of_people", "sources",
    "mni152_x_mm", "mni152_y_mm", "mni152_z_mm", "region_radius_mm", "who", "place",
)  # fmt: skip


class Key(NamedTuple):
    """What the jobs of a group share. `task` is that of a BIDS name, if there is one."""

    task: str
    condition: str
    window: str
    method: str


class Point(NamedTuple):
    person: str
    area: str
    place: str
    place_areas: frozenset[str]
    mni152_mm: tuple[float, ...]
    radius_mm: float | None


def _overlap(one: frozenset[str], other: frozenset[str]) -> float:
    return len(one & other) / max(len(one), len(other))


@dataclass
class Group:
    """`people` are all with a job that is done, whether or not it found a source."""

    key: Key
    people: set[str] = field(default_factory=set)
    points: list[Point] = field(default_factory=list)
    provisional: int = 0  # sources from chains that did not converge

    def add(self, person: str, row: Mapping[str, str]) -> None:
        """Take a row of a job's table. An event with no source has one too."""
        if row["source"] != "n/a":
            position = tuple(float(row[f"mni152_{axis}_mm"]) for axis in "xyz")
            radius = None if (cell := row["mni_region_radius_mm"]) == "n/a" else float(cell)
            place, areas = row["place"], frozenset(row["place_areas"].split("; "))
            self.points.append(Point(person, row["area"], place, areas, position, radius))
            self.provisional += row["converged"] == "False"

    def labels(self) -> list[str]:
        """The place that each source is counted in: its own, or a similar one with more people.

        Two places are similar if each has at least half of its areas in common with the other.
        """
        places = {point.place: point.place_areas for point in self.points}
        people: dict[str, set[str]] = {place: set() for place in places}
        for point in self.points:
            people[point.place].add(point.person)
        alike = {a: {b for b in places if _overlap(places[a], places[b]) >= 0.5} for a in places}

        def support(name: str) -> tuple[int, int, int]:
            reached = {
                person for other in alike[name] if other not in labels for person in people[other]
            }
            return len(reached), len(people[name]), len(places[name])

        labels: dict[str, str] = {}
        while left := sorted(set(places) - set(labels)):
            best = max(left, key=support)
            labels |= dict.fromkeys(alike[best] - set(labels), best)
        return [labels[point.place] for point in self.points]

    def areas(self) -> list[dict[str, Any]]:
        """A row for each place, that of the most people first. Its position is their mean."""
        found: dict[str, list[Point]] = {}
        for point, place in zip(self.points, self.labels(), strict=True):
            found.setdefault(place, []).append(point)
        rows = [self._row(place, points) for place, points in found.items()]
        return sorted(rows, key=lambda row: (-row["people"], -row["sources"], row["place"]))

    def _row(self, place: str, points: list[Point]) -> dict[str, Any]:
        positions: dict[str, list[tuple[float, ...]]] = {}
        for point in points:
            positions.setdefault(point.person, []).append(point.mni152_mm)
        mean = np.mean([np.mean(own, axis=0) for own in positions.values()], axis=0)
        radii = [point.radius_mm for point in points if point.radius_mm is not None]
        return {
            **self.key._asdict(),
            "area": Counter(point.area for point in points).most_common(1)[0][0],
            "people": len(positions),
            "of_people": len(self.people),
            "sources": len(points),
            **{f"mni152_{axis}_mm": float(at) for axis, at in zip("xyz", mean, strict=True)},
            "region_radius_mm": float(np.median(radii)) if radii else None,
            "who": ", ".join(sorted(positions)),
            "place": place,
        }
