"""Covariates as people save them."""

import pandas as pd
import pytest

import quietfield as qf
from quietfield.read.covariates import read_covariates

LABELS = ["sub-01", "sub-02", "sub-03"]
CLEAN = "participant_id\tage\tsex\nsub-01\t20.5\tF\nsub-02\t31\tM\nsub-03\t44\tF\n"
EXPECTED = {
    "age": dict(zip(LABELS, [20.5, 31, 44], strict=True)),
    "sex": dict(zip(LABELS, "FMF", strict=True)),
}


def read(tmp_path, text, encoding="utf-8", **options):
    (path := tmp_path / "participants.tsv").write_bytes(text.encode(encoding))
    return read_covariates(path, LABELS, **options)[0]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace("\t", ";").replace(".", ","), "utf-8-sig"),
        (CLEAN.replace("\t", "  "), "utf-8"),
        ("Participant list, version 2\n\n" + CLEAN + "\t\t\n", "utf-8"),
        (",Subject ID,age,sex\n0,3,44,F\n1,1,20.5,F\n2,2,31,M\n", "utf-8"),
        ('"ID","age","sex"\n"SUB-01",20.5,"F"\n"s02",31,"M"\n"03",44,"f "\n', "utf-8"),
    ],
)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == EXPECTED


def test_a_frame_has_its_labels_in_the_index_or_a_column_or_its_order():
    frame = pd.DataFrame(EXPECTED)
    assert read_covariates(frame[::-1], LABELS, "Age") == (EXPECTED, "age")
    assert read_covariates(frame.reset_index(names="participant_id"), LABELS)[0] == EXPECTED
    by_order = read_covariates(frame.reset_index(drop=True), ["1", "2", "3"])[0]
    assert by_order["age"] == {"1": 20.5, "2": 31, "3": 44}
    sites = pd.Series([1, 2, 3], LABELS, "category", "site")
    assert read_covariates(sites, LABELS)[0]["site"]["sub-02"] == "site 2"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("31", "n/a", "'age' is missing for sub-02"),
        ("\tM", "", "'sex' is missing for sub-02"),
        ("44", "89+", "'age' is '89\\+' for sub-03"),
        ("44", "1,200", "'age' is '1,200' for sub-03"),
        ("sub-02", "sub-20", "no row for sub-02.*match nobody: sub-20"),
        ("sub-02", "sub-01", "several rows for sub-01"),
        ("sex", "age", "'age' twice"),
        ("participant_id", "who", "no column of people's labels"),
    ],
)
def test_a_fault_names_the_person_or_the_column(tmp_path, old, new, cause):
    with pytest.raises(qf.InputError, match=cause):
        read(tmp_path, CLEAN.replace(old, new))


def test_only_the_named_columns_and_people_need_values(tmp_path):
    text = CLEAN.replace("\tM", "\tn/a") + "sub-04\tn/a\tF\n"
    with pytest.warns(qf.GroupWarning, match="sub-04"):
        assert read(tmp_path, text, effect="age", nuisance=[]) == {"age": EXPECTED["age"]}
    with pytest.raises(qf.InputError, match=r"no column 'iq'.*age, sex"):
        read(tmp_path, CLEAN, effect="iq")
