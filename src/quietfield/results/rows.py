"""Sources as rows of a table, in ms, mm and nAm, with the unit in each column's name."""

from pathlib import Path
from typing import Any

import numpy as np

from quietfield.anatomy.spaces import TEMPLATE_ERROR
from quietfield.base.arrays import Array
from quietfield.core.source import CHI2_95, Source
from quietfield.results.findings import Findings

COLUMNS = (
    "method", "source", "frame", "x_mm", "y_mm", "z_mm",
    "orientation_x", "orientation_y", "orientation_z", "amplitude_nAm", "peak_ms",
    "probability", "p_value", "region_radius_mm", "region_volume_mm3",
    "active_from_ms", "active_to_ms", "mri_x_mm", "mri_y_mm", "mri_z_mm",
    "mni_x_mm", "mni_y_mm", "mni_z_mm", "mni_approximate",
    "area", "area_share", "grey_matter_distance_mm", "mni152_x_mm", "mni152_y_mm", "mni152_z_mm",
    "region_noise_radius_mm", "region_noise_share", "converged", "change_db",
    "onset_ms", "onset_from_ms", "onset_to_ms", "mni_region_radius_mm",
    "extent_cm2", "extent_from_cm2", "extent_to_cm2", "scanner_x_mm", "scanner_y_mm",
    "scanner_z_mm", "atlas", "place", "place_probability", "place_areas", "site",
)  # fmt: skip


def radius_mm(covariance: Array) -> float:
    return float(np.sqrt(CHI2_95 * max(np.linalg.eigvalsh(covariance)[-1], 0)) * 1e3)


def peak_ms(times: Array, moment: Array) -> float | None:
    """When the moment is largest. None at an edge of the window, since it may peak beyond that."""
    largest = int(np.argmax(np.abs(moment)))
    return float(times[largest] * 1e3) if 0 < largest < len(times) - 1 else None


def site_number(source: Source) -> int | None:
    return None if source.site is None else source.site + 1


def extent_cm2(source: Source) -> list[float | None]:
    """The area of active cortex, and the ends of its 90 % interval."""
    areas = source.extent, *(source.extent_interval or (None, None))
    return [None if area is None else 1e4 * area for area in areas]


def _region(source: Source, mni_error: float) -> dict[str, float]:
    """The table's cells about the 95 % region. A radius is its longest half-axis."""
    if source.covariance is None:
        return {}
    cells = {
        "region_radius_mm": radius_mm(source.covariance),
        "mni_region_radius_mm": radius_mm(source.covariance + mni_error**2 * np.eye(3)),
        "region_volume_mm3": (source.region_volume or 0) * 1e9,
    }
    if source.noise_covariance is not None:
        whole, noise = float(np.trace(source.covariance)), float(np.trace(source.noise_covariance))
        cells["region_noise_radius_mm"] = radius_mm(source.noise_covariance)
        cells["region_noise_share"] = noise / whole if noise < whole else 1.0
    return cells


def source_rows(result: Findings) -> list[dict[str, Any]]:
    frames = {"": "head", "mni_": "mni", "mni152_": "mni152"}
    frames |= {} if result.frames.to_mri is None else {"mri_": "mri"}
    has_mri = result.frames.to_mri is not None and result._mri and Path(result._mri).is_file()
    frames |= {"scanner_": "scanner"} if result._has_scanner or has_mri else {}
    points = {prefix: result.positions(frame) * 1e3 for prefix, frame in frames.items()}
    rows, mni_error = [], TEMPLATE_ERROR * (result.frames.to_mni is None)
    located = zip(result.sources, result._places, result.places(), strict=True)
    for index, (source, location, place) in enumerate(located):
        row: dict[str, Any] = dict.fromkeys(COLUMNS) | _region(source, mni_error)
        row |= {"method": result.method, "source": index + 1, "frame": "head"}
        for i, axis in enumerate("xyz"):
            row |= {f"{prefix}{axis}_mm": float(each[index, i]) for prefix, each in points.items()}
            row[f"orientation_{axis}"] = float(source.orientation[i])
        row["amplitude_nAm"] = source.amplitude * 1e9
        if result._rhythm:
            row["change_db"] = result._rhythm.change_db[index]
        else:
            row["peak_ms"] = peak_ms(result.times, source.moment)
        row["probability"] = source.probability if result._converged else None
        row["p_value"] = source.p_value
        row["converged"] = None if result.posterior is None else result._converged
        if source.active is not None:
            row["active_from_ms"], row["active_to_ms"] = (t * 1e3 for t in source.active)
        if source.onset is not None and source.onset_interval is not None:
            times = (1e3 * time for time in (source.onset, *source.onset_interval))
            row["onset_ms"], row["onset_from_ms"], row["onset_to_ms"] = times
        row["extent_cm2"], row["extent_from_cm2"], row["extent_to_cm2"] = extent_cm2(source)
        row["site"] = site_number(source)
        row["area"], row["area_share"], row["atlas"] = *location.areas[0], result._atlas
        row["grey_matter_distance_mm"] = location.distance * 1e3
        row["place"], row["place_probability"] = place.name, place.probability
        row["place_areas"] = "; ".join(place.areas)
        rows.append(row | {"mni_approximate": result.frames.to_mni is None})
    return rows
