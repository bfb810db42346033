"""Electrodes reach the head frame, whatever unit, axes and origin they come in."""

import json
import tempfile
import warnings
from importlib.resources import files
from itertools import permutations, product
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import with_code

import quietfield as qf
from quietfield.core.warning import collect_diagnostics
from quietfield.prepare.sensors.electrodes import head_points, locate

SEEDED = settings(max_examples=20, derandomize=True, deadline=None, database=None)
NAMES = mne.channels.make_standard_montage("biosemi32").ch_names
NUMBERED = [f"E{number}" for number in range(1, 33)]
TO_MRI = mne.read_trans(files("mne") / "data" / "fsaverage" / "fsaverage-trans.fif")
CAP = mne.channels.transform_to_head(
    mne.channels.make_standard_montage("fsaverage_1005")
).get_positions()
PLACES = np.array([CAP["ch_pos"][name] for name in NAMES])
MARKS = np.array([CAP[name] for name in ("lpa", "nasion", "rpa")])
TO_ALS = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
AXES = st.sampled_from(
    [np.eye(3)[list(o)] * s for o in permutations(range(3)) for s in product((1, -1), repeat=3)]
)
UNITS = st.sampled_from([1, 100, 1000])
VECTORS = st.tuples(*[st.floats(-1, 1)] * 3).map(np.array)


def info_with(places=None, names=NAMES, marks=()):
    info = mne.create_info(names, 250.0, "eeg")
    if places is not None:
        named = dict(zip(names, places, strict=True))
        marks = dict(zip(("lpa", "nasion", "rpa"), marks, strict=False))
        info.set_montage(mne.channels.make_dig_montage(named, **marks, coord_frame="head"))
    return info


def located(info, montage=None, tied=False):
    with collect_diagnostics() as diagnostics, warnings.catch_warnings(action="ignore"):
        found = locate(info, info["ch_names"], montage, tied)
    return np.vstack([*found.places.values()]), list(diagnostics.values())


def table(path, places, names=NAMES):
    rows = (f"{n}\t{x}\t{y}\t{z}\n" for n, (x, y, z) in zip(names, places.round(9), strict=True))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("name\tx\ty\tz\n" + "".join(rows))
    return path


@SEEDED
@given(AXES, UNITS)
def test_unit_and_axes_do_not_matter_with_standard_labels(axes, scale):
    with tempfile.TemporaryDirectory() as folder:
        listed = located(info_with(), table(Path(folder) / "e.tsv", PLACES @ axes * scale))
    for places, diagnostics in (listed, located(info_with(PLACES @ axes))):
        np.testing.assert_allclose(places, PLACES, atol=1e-6)
        assert [each.code for each in diagnostics] == ["electrodes_turned"] * (
            not np.array_equal(axes, np.eye(3))
        )


@SEEDED
@given(VECTORS, VECTORS, UNITS)
def test_no_frame_matters_with_fiducials(turn, shift, scale):
    moved = Rotation.from_rotvec(3 * turn).apply(np.vstack([PLACES, MARKS])) + 0.1 * shift
    with tempfile.TemporaryDirectory() as folder:
        path = table(Path(folder) / "e.tsv", moved * scale, [*NUMBERED, "LPA", "Nasion", "RPA"])
        places, diagnostics = located(info_with(names=NUMBERED), path)
    np.testing.assert_allclose(places, PLACES, atol=1e-6)
    assert not diagnostics
    own = located(info_with(moved[:-3], NUMBERED, moved[-3:]))[0]
    np.testing.assert_allclose(own, PLACES, atol=3e-3)


@pytest.mark.parametrize("names", [NAMES, NUMBERED])
def test_another_origin_is_moved_unless_the_head_was_given_about_it(names):
    centred = PLACES - [0, 0.012, 0.044]
    places, diagnostics = located(info_with(centred, names))
    assert np.linalg.norm(places - PLACES, axis=1).max() < 0.008
    assert with_code(diagnostics, "electrodes_other_origin", moved=True)
    places, diagnostics = located(info_with(centred, names), tied=True)
    assert np.allclose(places, centred) and not diagnostics


def test_an_idealised_cap_keeps_its_origin_and_has_no_fiducials():
    sphere = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
    bare, named = info_with([*sphere.values()]), info_with().set_montage("biosemi32")
    places, diagnostics = located(bare)
    assert np.allclose(places, [*sphere.values()]) and not diagnostics
    assert head_points(bare, None, False).fiducials is None
    assert head_points(named, None, False).fiducials is not None


@pytest.mark.parametrize(
    ("system", "places"),
    [
        ({"": "NeuromagElektaMEGIN"}, PLACES),
        ({"": "CTF"}, PLACES @ TO_ALS),
        (
            {"": "Other", "Description": "PIR, origin between the ears"},
            PLACES[:, [1, 2, 0]] * [-1, -1, 1],
        ),
        ({"": "fsaverage"}, mne.transforms.apply_trans(TO_MRI, PLACES)),
    ],
)
def test_an_inherited_bids_coordinate_system_is_followed(tmp_path, system, places):
    path = table(tmp_path / "sub-1" / "eeg" / "sub-1_electrodes.tsv", places * 100, NUMBERED)
    keys = {f"EEGCoordinateSystem{key}": value for key, value in system.items()}
    (tmp_path / "coordsystem.json").write_text(json.dumps(keys))
    (tmp_path / "sub-2_coordsystem.json").write_text('{"EEGCoordinateSystem": "LPI"}')
    found, diagnostics = located(info_with(names=NUMBERED), path)
    np.testing.assert_allclose(found, PLACES, atol=5e-4)
    assert not diagnostics


def test_vendors_files_keep_the_size_of_the_head_and_name_its_channels(tmp_path):
    points = 80 * np.vstack([PLACES, MARKS])  # a child's, in cm
    lines = ["UnitPosition\tcm", "Positions", *(" ".join(map(str, point)) for point in points)]
    (tmp_path / "CAP.ELC").write_text("\n".join([*lines, "Labels", *NUMBERED, "LPA", "Nz", "RPA"]))
    titles = [""] * 32 + ["Left periauricular point", "Nasion", "Right periauricular point"]
    sensors = "".join(
        f"<sensor><name>{title}</name><number>{number}</number><type>{2 * bool(title)}</type>"
        f"<x>{x}</x><y>{y}</y><z>{z}</z></sensor>"
        for number, (title, (x, y, z)) in enumerate(zip(titles, points, strict=True), 1)
    )
    (tmp_path / "coordinates.xml").write_text(
        f'<a xmlns="egi"><sensorLayout><sensors>{sensors}</sensors></sensorLayout></a>'
    )
    info_with(0.8 * PLACES, NUMBERED, 0.8 * MARKS).save(tmp_path / "other-info.fif")
    for name in ("CAP.ELC", "coordinates.xml", "other-info.fif"):
        found = located(info_with(names=NUMBERED), tmp_path / name)[0]
        np.testing.assert_allclose(found, 0.8 * PLACES, atol=1e-6)


def test_a_row_of_units_counts_and_a_row_of_totals_does_not(tmp_path):
    path = table(tmp_path / "e.tsv", 100 * np.vstack([PLACES, PLACES.sum(axis=0)]), [*NAMES, "Sum"])
    path.write_text(path.read_text().replace("z\n", "z\n\t[cm]\t[cm]\t[cm]\n", 1))
    places, diagnostics = located(info_with(), path)
    assert np.allclose(places, PLACES) and with_code(
        diagnostics, "electrodes_stray", channels=["sum"]
    )


def test_what_cannot_be_mended_is_named(tmp_path):
    mne.io.write_fiducials(tmp_path / "cap.fif", info_with(PLACES)["dig"], "head")
    mirrored = np.vstack([PLACES, MARKS]) * [-1, 1, 1]
    for names, path, cause in (
        (NAMES, tmp_path / "cap.fif", "no names"),
        (NAMES, table(tmp_path / "a.tsv", PLACES * [1, 1, 0]), "one plane"),
        (NUMBERED, table(tmp_path / "b.tsv", mirrored, [*NUMBERED, "LPA", "Nz", "RPA"]), "handed"),
    ):
        with pytest.raises(qf.InputError, match=cause):
            located(info_with(names=names), path)
    shuffled = info_with(np.random.default_rng(0).permutation(PLACES))
    assert with_code(located(shuffled)[1], "electrodes_unlike_labels")
