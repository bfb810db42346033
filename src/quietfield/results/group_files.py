"""A group's folder, its maps as images and estimates, and each person's stored summary."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from quietfield.anatomy import cortex as cortices
from quietfield.anatomy.atlas import Named
from quietfield.anatomy.spaces import MNI305_TO_152, TO_MM
from quietfield.base.arrays import Array, transform
from quietfield.base.errors import require_choice
from quietfield.base.storage import Record, Schema, intact
from quietfield.core.diagnostic import Diagnostic
from quietfield.core.estimate import SourceMap
from quietfield.core.source import Region
from quietfield.group.effects import Cluster
from quietfield.group.lattice import lattice
from quietfield.group.maps import Maps
from quietfield.group.person import Person, Processing
from quietfield.group.source_fit import SharedSource
from quietfield.group.waveforms import Readings, Waveforms
from quietfield.head.grid import lattice_points
from quietfield.read.tables import write_table
from quietfield.results import folder, migration
from quietfield.results import group_rows as rows
from quietfield.results.checks import check_group, check_person
from quietfield.results.group import AMPLITUDE_COLUMNS, AnyGroup, GroupFindings
from quietfield.results.schema import LOCATION, MAP, keys

if TYPE_CHECKING:
    from nibabel import Nifti1Image

METHOD = "group"  # in result.json, where one person's result has its method
VOXEL = 0.005
_SOURCE = (
    "position orientation moment covariance p_value moment_band scatter share region extent "
    "extent_interval site probability"
)
_PERSON = (
    "table operator times conditions window temporal sensors whitener background channels "
    "modality mark trials head own_mni measured noise_measured levels identity "
    "warnings diagnostics weights variances above_baseline processing"
)
_READINGS = "amplitudes latencies z explained times courses peaks waveforms"
_WAVEFORMS = "in_bins signals source_filters area_filters areas polarities"
_CLUSTER = "contrast p_value times interval peak_time sources source_indices larger common_polarity"
_PROCESSING = "sfreq_hz highpass_hz lowpass_hz baseline_ms eyes_removed"
GROUP = Schema(
    Record(
        "",
        dict,
        keys(
            "times time_p_values sources map mean_map clusters",
            readings="_readings",
            areas="_named",
            further_maps="_further_maps",
        ),
    ),
    (
        Record("SharedSource", SharedSource, keys(_SOURCE)),
        Record("Region", Region, keys("points weights")),
        Record("Cluster", Cluster, keys(_CLUSTER)),
        Record("Maps", Maps, keys("t mean")),
        *MAP,
        Record("Readings", Readings, keys(_READINGS)),
        Record("Waveforms", Waveforms, keys(_WAVEFORMS)),
        Record("Areas", Named, keys("title own places")),
        *LOCATION,
    ),
)
PERSON = Schema(
    Record("", dict, keys("person")),
    (
        Record("Person", Person, keys(_PERSON)),
        Record("Processing", Processing, keys(_PROCESSING)),
        Record("Diagnostic", Diagnostic, keys("code values")),
    ),
)


def map_places(source_space: str) -> Array:
    """fsaverage5's vertices, or voxels that fill the brain; in MNI152."""
    if source_space == "cortex":
        return transform(MNI305_TO_152, cortices.template_cortex().points)
    points = lattice_points(lattice().points, VOXEL)
    return np.asarray(points[np.isclose(lattice().confine(points), points).all(axis=1)])


def chosen_map(group: GroupFindings, kind: str, contrast: str | None) -> SourceMap:
    require_choice("map", kind, ("t", "corrected", "mean"))
    t_map, mean_map = group.maps(contrast)
    if kind != "corrected":
        return t_map if kind == "t" else mean_map
    passed = t_map.values * (t_map.values > (t_map.threshold or 0))
    name = f"t where corrected p <= {group._run.test.false_alarm_rate:g}"
    return SourceMap(name, t_map.positions, passed)


def _voxels(group: AnyGroup, found: SourceMap) -> tuple[Array, Array]:
    """The map on voxels, and the first voxel's position. A surface map fills the nearby voxels."""
    from scipy.spatial import KDTree

    corner = np.floor(found.positions.min(axis=0) / VOXEL - 1) * VOXEL
    shape = np.ceil((found.positions.max(axis=0) - corner) / VOXEL).astype(int) + 2
    centres = corner + VOXEL * np.moveaxis(np.indices(tuple(shape)), 0, -1)
    reach = VOXEL * (0.9 if group._run.source_space == "cortex" else 0.1)
    nearest = KDTree(found.positions).query(centres, distance_upper_bound=reach)[1]
    return np.append(found.values, 0)[nearest].astype(np.float32), corner


def nifti(group: GroupFindings, kind: str, contrast: str | None) -> "Nifti1Image":
    return as_image(group, chosen_map(group, kind, contrast))


def as_image(group: AnyGroup, found: SourceMap) -> "Nifti1Image":
    from nibabel import Nifti1Image

    affine = np.diag([VOXEL, VOXEL, VOXEL, 1])
    voxels, affine[:3, 3] = _voxels(group, found)
    image = Nifti1Image(voxels, TO_MM @ affine)
    image.set_sform(image.affine, "mni")
    image.set_qform(image.affine, "mni")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"{found.name}, MNI152".replace("·", " ").encode()
    return image


def on_template(group: GroupFindings, found: SourceMap) -> Array:
    """The map's values at fsaverage5's vertices."""
    from scipy.ndimage import map_coordinates

    if group._run.source_space == "cortex":
        return found.values
    (voxels, corner), places = _voxels(group, found), map_places("cortex")
    cells = ((places - corner) / VOXEL).T
    filled = _voxels(group, SourceMap("", found.positions, (found.values != 0) * 1.0))[0]
    values, shares = (map_coordinates(each, cells, order=1) for each in (voxels, filled))
    return np.asarray(values / np.maximum(shares, 1e-6), dtype=float)


def source_estimate(group: GroupFindings, kind: str, contrast: str | None) -> mne.SourceEstimate:
    found = chosen_map(group, "t" if kind == "corrected" else kind, contrast)
    values = on_template(group, found)
    values = values * (kind != "corrected" or values > (found.threshold or 0))
    vertices, middle = [np.arange(cortices.TEMPLATE_SIZE)] * 2, float(group.times.mean())
    return mne.SourceEstimate(values[:, None], vertices, middle, 1e-3, cortices.TEMPLATE)


def write(group: GroupFindings, place: Path) -> None:
    GROUP.write(place / folder.ARRAYS, vars(group))
    write_table(place / folder.TABLE, rows.SOURCE_COLUMNS, rows.source_rows(group))
    write_table(place / "amplitudes.tsv", AMPLITUDE_COLUMNS, group.table())
    write_table(place / "clusters.tsv", rows.CLUSTER_COLUMNS, rows.cluster_rows(group))
    people = rows.people_rows(group)
    write_table(place / "people.tsv", list(people[0]), people)
    if group.sources and group._readings.waveforms is not None:
        waveforms = rows.waveform_rows(group)
        write_table(place / "waveforms.tsv", list(waveforms[0]), waveforms)
    for number, contrast in enumerate(group._run.contrasts, 1):
        ending = f"-{number}" * (number > 1) + ".nii.gz"
        for kind, name in (("t", "t"), ("corrected", "t-corrected"), ("mean", "mean")):
            nifti(group, kind, contrast).to_filename(place / f"{name}{ending}")
    summary: dict[str, Any] = {"method": METHOD, "p_value": group.p_value}
    summary["intervals_ms"] = [[1e3 * time for time in each] for each in group.intervals]
    summary["clusters"] = rows.cluster_rows(group)
    summary |= {"sources": rows.source_rows(group), "warnings": group.warnings, "run": group.run}
    summary["diagnostics"] = group.diagnostics
    folder.write_summary(place, summary)


def read(place: Path, summary: dict[str, Any]) -> GroupFindings:
    with intact(place):
        tree = migration.load(place / folder.ARRAYS, summary)
        found = GroupFindings(
            p_value=summary["p_value"],
            warnings=summary["warnings"],
            diagnostics=[
                Diagnostic(each["code"], each["values"]) for each in summary["diagnostics"]
            ],
            run=summary["run"],
            **GROUP.build(tree),
        )
        check_group(found)
    return found


def write_person(person: Person, path: Path) -> None:
    PERSON.write(path, {"person": person})


def read_person(path: Path) -> Person:
    with intact(path):
        person: Person = PERSON.build(migration.load(path))["person"]
        check_person(person, len(lattice().points))
    return person
