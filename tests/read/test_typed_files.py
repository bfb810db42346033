"""Small text files as people type them give what the clean file gives, or a refusal."""

import json

import mne
import numpy as np
import pytest

import quietfield as qf
from quietfield.read.area_names import read_names
from quietfield.read.electrode_files import read_stated
from quietfield.read.event_files import read_marks


def test_a_colour_in_the_first_column_is_no_comment(tmp_path):
    (path := tmp_path / "a.tsv").write_text("color\tname\tindex\n#aa00ff\tinsula\t7\n# a remark\n")
    assert read_names(path) == {7: "insula"}


def test_a_code_with_a_thousands_separator_is_not_skipped(tmp_path):
    (path := tmp_path / "a.csv").write_text("17,hippocampus\n1.035,insula\n")
    with pytest.raises(qf.InputError, match="line 2"):
        read_names(path)


def test_letter_case_and_spaces_of_a_coordinate_system(tmp_path):
    system = {
        "EEGCoordinateSystem": "ctf ",
        "EEGCoordinateUnits": " MM",
        "FiducialsCoordinateSystem": "CTF",
        "FiducialsCoordinateUnits": "cm",
        "FiducialsCoordinates": {"NAS": [9, 0, 0]},
    }
    (tmp_path / "coordsystem.JSON").write_text(json.dumps(system))
    (path := tmp_path / "sub-1_electrodes.tsv").write_text("name\tx\ty\tz\nCz\t0\t0\t90\n")
    stated = read_stated(path)
    assert (stated.frame, stated.scale) == ("ALS", 1e-3)
    np.testing.assert_allclose(stated.points["nas"], [90, 0, 0])


def test_a_row_of_sums_is_no_event(tmp_path):
    (path := tmp_path / "a.csv").write_text("trial_type,onset\ntone,1\ntotal,2.5\nTotal,3.5\n")
    events = read_marks(path, mne.create_info(1, 100.0), 0, 1000)
    assert [event.sample for event in events] == [100, 250]
