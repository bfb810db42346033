"""What each release stored opens whole, and is saved again in today's format."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import DATA, evoked, locate

import quietfield as qf
from quietfield.base.storage import FORMAT
from quietfield.core.diagnostic import Diagnostic
from quietfield.report import paper

OWN = Path(__file__).parent / "format-1"
RELEASES = {"0.1.0": "3902456", "0.2.0": "c0e4ff6", "0.3.0": "a7b73da"}
UNCODED = Diagnostic("uncoded", {"text": "Old words."})


def released(version):
    if not (folder := DATA.parent / "released" / RELEASES[version] / "stored").is_dir():
        pytest.skip("needs the files that the releases stored")
    return folder


def copied(folder, to):
    return shutil.copytree(folder, to, copy_function=shutil.copyfile)


def entries(path):
    with np.load(path) as stored:
        return dict(stored)


def as_entry(tree):
    return np.frombuffer(json.dumps(tree).encode(), np.uint8)


def summary_of(folder):
    return json.loads((folder / "result.json").read_text(encoding="utf-8"))


def edited(tmp_path, additions=None, **changes):
    """The result of 0.1.0, with a table of added keys and changes to its summary."""
    folder = copied(OWN / "result", tmp_path / "edited")
    path = folder / "arrays.npz"
    np.savez(path, **entries(path), additions=as_entry(additions or {}))
    changes["arrays_sha256"] = hashlib.sha256(path.read_bytes()).hexdigest()
    (folder / "result.json").write_text(json.dumps(summary_of(folder) | changes))
    return folder


def assert_no_array_is_lost(old, new):
    old, new = entries(old), entries(new)
    assert "additions" not in new
    assert json.loads(new["structure"].tobytes())["dict"]["format"] == FORMAT
    # The face is taken out of the coregistration as it is saved.
    for name in (name for name in old if not name.startswith(("struc", "addit", "coregistration"))):
        moved = name.replace("map.", "map.courses.")  # a map's values over time
        np.testing.assert_array_equal(new.get(name, new.get(moved)), old[name], err_msg=name)


@pytest.mark.parametrize("version", RELEASES)
def test_every_stored_result_keeps_its_arrays_details_and_warnings(version, tmp_path):
    folders = [path.parent for path in released(version).glob("*/result.json")]
    assert len(folders) >= 2
    for folder in folders:
        qf.read_result(folder).save(again := tmp_path / folder.name, report=False)
        assert_no_array_is_lost(folder / "arrays.npz", again / "arrays.npz")
        old, new, result = summary_of(folder), summary_of(again), qf.read_result(again)
        assert (new.get("details"), new["warnings"]) == (old.get("details"), old["warnings"])
        assert len(result.diagnostics) == len(old["warnings"])
        assert len(result.places()) == len(old["sources"]) and result.places()[0].areas


@pytest.mark.parametrize("version", RELEASES)
def test_a_stored_noise_model_keeps_its_arrays(version, tmp_path):
    qf.read_noise(released(version) / "noise.npz").save(tmp_path / "noise.npz")
    assert_no_array_is_lost(released(version) / "noise.npz", tmp_path / "noise.npz")


def test_a_group_that_stored_no_peaks_has_none():
    rows = qf.read_result(released("0.3.0") / "group").table()
    assert {row["peak_nAm"] for row in rows} == {None} and rows[0]["amplitude_nAm"]


@pytest.mark.parametrize("version", ["0.2.0", "0.3.0"])
def test_a_stored_folder_is_replaced_but_for_the_users_files(version, tmp_path):
    folder = copied(released(version) / "lcmv", tmp_path / "out")
    (folder / "map.nii.gz").write_text("mine")
    qf.read_result(OWN / "result").save(folder, overwrite=True, report=False)
    assert qf.read_result(folder).method == "bayes"
    assert (folder / "map.nii.gz").read_text() == "mine"


def test_areas_that_were_kept_with_the_subject_name_a_place(tmp_path):
    areas = {"list": [{"tuple": [f"area {n}", 0.2]} for n in range(5)]}
    places = {"list": [{"class": "Place", "fields": {"areas": areas, "distance": 0.0}}]}
    fields = {"name": "s", "to_scanner": None, "places": places, "parcels": None}
    folder = edited(tmp_path, {"subject": {"class": "Subject", "fields": fields}})
    qf.read_result(folder).save(tmp_path / "again", report=False)
    result = qf.read_result(tmp_path / "again")
    assert result.areas() == [[(f"area {n}", 0.2) for n in range(5)]]
    assert result.places()[0].name == "region around the area 0"
    assert summary_of(tmp_path / "again")["sources"][0]["atlas"] == "aparc+aseg"


def test_a_warning_that_was_stored_without_a_code_is_kept(tmp_path):
    result = qf.read_result(edited(tmp_path, warnings=["Old words."]))
    assert (result.warnings, result.diagnostics) == (["Old words."], [UNCODED])
    stored = entries(OWN / "noise.npz")
    tree = json.loads(stored["structure"].tobytes())
    tree["dict"]["noise"]["fields"]["origin"]["fields"]["warnings"] = {"tuple": ["Old words."]}
    np.savez(tmp_path / "noise.npz", **stored | {"structure": as_entry(tree)})
    model = qf.read_noise(tmp_path / "noise.npz")
    result = locate(evoked().pick(model.ch_names), window=(0.06, 0.096), noise=model)
    assert result.diagnostics[result.warnings.index("Old words.")] == UNCODED


def test_chains_that_did_not_converge_lose_their_probabilities(tmp_path):
    folder = edited(tmp_path, {"posterior.converged": False})
    assert summary_of(folder)["details"]["count_probabilities"]
    assert qf.read_result(folder).details["count_probabilities"] is None


def test_a_result_that_stored_no_options_can_be_repeated():
    old = summary_of(OWN / "result")
    call = paper.repeat(qf.read_result(OWN / "result"))
    assert f"noise_model={old['settings']['noise_model']!r}" in call
    assert f"n_sources={old['settings']['n_sources']}, seed={old['seed']}" in call
