"""`quietfield group`, and [group] in a study."""

from contextvars import Context
from pathlib import Path

import mne
import numpy as np
import pytest
from groups import person
from support import command, warned

import quietfield as qf
from quietfield.base.lock import writing
from quietfield.study.config import read_study
from quietfield.study.recordings import identities

FLAGS = "--window", "50ms", "110ms", "--origin-mm", 0, 0, 40, "--permutations", 199, "--no-report"


def save(path, seed, size=30e-9, names=("tone", "rest")):
    path.parent.mkdir(parents=True, exist_ok=True)
    both = person(seed, size), person(100 + seed, 0, name="rest")
    mne.write_evokeds(path, [each for each in both if each.comment in names])
    return path


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [save(tmp_path / "data" / f"sub-{seed:02}-ave.fif", seed) for seed in range(6)]


def run(*words):
    outcome = command("group", *words, *FLAGS, "--out", "out")
    assert outcome.exit_code == 0, outcome.output
    return qf.read_result("out"), outcome.output


def test_a_rerun_does_only_who_is_new_or_damaged(files, tmp_path):
    contrast = "--condition", "tone", "--minus", "rest"
    found, _ = run(*files, *contrast)
    assert len(found.sources) == 1 and found.people[0] == "sub-00"
    shares = sorted(Path("out/people").glob("*/person.npz"))
    assert len(shares) == 6 and shares[0].stat().st_size < 2e6
    shares[0].write_bytes(bytes(shares[0].stat().st_size))
    times = [each.stat().st_mtime_ns for each in shares[1:]]
    (
        save(tmp_path / "data/sub-07-ave.fif", 7),
        save(tmp_path / "data/sub-08-ave.fif", 8, names=["tone"]),
    )
    found, said = run("data/*.fif", *contrast)
    assert times == [each.stat().st_mtime_ns for each in shares[1:]]
    assert len(found.people) == 7 and list(found.left_out) == ["sub-08"] and "sub-08" in said
    for words in (
        ("data/*.fif", "--condition", "rest"),
        (*files, *contrast),
        ("data/*.fif", *contrast, "--sources", 2),
        ("data/*.fif", *contrast, "--band", 1, 20),
    ):
        other = command("group", *words, *FLAGS, "--out", "out")
        assert other.exit_code == 2 and "--overwrite" in other.output


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ((), "several averages. Give --condition one of"),
        (("--condition", "tone", "--minus", "rest", "--minus", "tone"), "Give --minus one"),
        (("--condition", "tone", "--condition", "rest"), "--condition"),
        (("--contrast", "tone - silence"), "no condition 'silence', only tone, rest"),
        (("--contrast", "tone - rest", "--minus", "rest"), "Leave out --minus"),
        (("--condition", "tone", "--effect", "age"), "Give --covariates"),
    ],
)
def test_a_wrong_choice_of_conditions_gets_its_true_cause(files, words, cause):
    outcome = command("group", *files, *words, *FLAGS, "--out", "out")
    said = " ".join(outcome.output.split())
    assert outcome.exit_code == 2 and cause in said and "few" not in said and "key" not in said


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ('methods = ["dics", "music"]\nband = [8, 12]\n[group]', "either averages or power"),
        ('[group]\nmethod = "dics"', "needs the band"),
        ('[group]\nmethod = "music"', "takes no key method"),
        ("each_event = true\n[group]", "each_event is for single events"),
        ('[group]\ncondition = "tone"\nCondition = "rest"', "condition twice"),
        ('[conditions]\na = {condition = 0, minus = 1}\n[group]\nminus = "tone"', "the key minus"),
    ],
)
def test_a_study_drops_no_key_for_its_group(files, lines, cause):
    Path("study.toml").write_text(f'recordings = "data/*.fif"\nwindow = ["50ms", "110ms"]\n{lines}')
    with pytest.raises(qf.InputError, match=cause):
        read_study(Path("study.toml"))


def test_all_files_after_versus_are_the_other_group(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    patients, controls = (
        [save(tmp_path / name / f"sub-{n}-ave.fif", seed + n, size, ["tone"]) for n in range(4)]
        for name, seed, size in (("patients", 0, 60e-9), ("controls", 10, 10e-9))
    )
    found, said = run(*patients, "--versus", *controls)
    assert found.p_value == 1 / 35 and "between 4 patients and 4 controls" in said
    assert len(set(found.people)) == 8


def test_the_command_and_a_study_test_a_contrast_against_a_covariate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ages = [20, 55, 31, 42, 67, 25, 48, 60, 36, 72, 18, 51]
    for seed, age in enumerate(ages):
        save(tmp_path / "data" / f"sub-{seed:02}-ave.fif", seed, age * 2e-9)
    rows = (f"sub-{n:02};{age};{'FM'[n % 2]};R" for n, age in enumerate(ages))
    Path("participants.tsv").write_text("\n".join(["participant_id;age;sex;hand", *rows]))
    words = "data/*.fif", "--contrast", "sound = tone - rest", "--covariates", "participants.tsv"
    refused = command("group", *words, "--effect", "age", *FLAGS, "--out", "out")
    assert refused.exit_code == 2 and "'hand' is constant" in refused.output
    found, said = run(*words, "--effect", "age", "--nuisance", "sex", "--sources", 1)
    said = " ".join(said.split())
    assert "varied with age, allowing for sex" in said and "larger for higher age" in said
    assert found.sources[0].amplitude == pytest.approx(2e-9 * np.std(ages, ddof=1), rel=0.25)
    assert "--contrast 'sound = tone - rest'" in found.run["command"]
    Path("study.toml").write_text(
        'recordings = "data/*.fif"\nwindow = ["50ms", "110ms"]\norigin_mm = [0, 0, 40]\n[group]\n'
        'covariates = "participants.tsv"\neffect = "age"\nnuisance = "sex"\npermutations = 199\n'
        "sources = 0\ncontrast = {sound = {tone = 1, rest = -1}}"
    )
    (plan,) = read_study(Path("study.toml"))[1].values()
    assert plan.run(Path("study").absolute(), None, 0)[0].p_values == found.p_values


def test_runs_are_one_person(files, tmp_path):
    for run_number in (1, 2):
        save(tmp_path / "data" / f"sub-09_run-{run_number}-ave.fif", 20 + run_number)
    found, _ = run("data/*.fif", "--condition", "tone")
    assert len(found.people) == 7 and found.run["members"][-1]["trials"] == [80]
    assert found.table()[-1]["amplitude_nAm"] == pytest.approx(23, rel=0.3)


@pytest.mark.parametrize(
    ("names", "count"),
    [
        (["P01_S1-ave.fif", "P02_S1-ave.fif"], 2),
        (["sub-ctl-01-ave.fif", "sub-ctl-02-ave.fif"], 2),
        (["a/sub-01-ave.fif", "b/sub-01-ave.fif"], 2),
        (["ill/anna.fif", "ill/bo.fif", "well/cy.fif"], 3),
        (["sub-1/ses-a/sub-1_ses-a_run-1.fif", "sub-1/ses-b/sub-1_ses-b_run-2.fif"], 1),
        ([f"S00{n}/S00{n}R0{run}.edf" for n in (1, 2, 3) for run in (4, 8)], 3),
        ([f"{site}_{n:02}-ave.fif" for site in "abc" for n in range(8)], 24),
        (["P300_anna.fif", "P300_bo.fif", "P300_cy.fif"], 3),
    ],
)
def test_two_people_are_never_one(names, count):
    paths = [Path("/data", name) for name in names]
    assert len(set(identities(paths, [0] * len(paths)))) == count


@pytest.mark.parametrize(
    "name", ["{who}_{run}-ave.fif", "{who}/rest{run}.fif", "subj{n}/x{n}{run}.fif"]
)
def test_files_that_may_be_one_persons_runs_are_refused(name):
    people = enumerate(["anna", "bo", "cy"])
    paths = [Path("/d", name.format(who=who, n=n, run=run)) for n, who in people for run in (1, 2)]
    with pytest.raises(qf.InputError, match="sub-01_run-1"):
        identities(paths, [0] * 6)


def test_one_label_twice_is_refused():
    with pytest.raises(qf.InputError, match="label sub-01"):
        identities([Path("/d/sub-01_task-a.fif"), Path("/d/sub-01_task-b.fif")], [0, 0])


def test_a_study_tests_its_group_on_dask(files):
    lines = 'recordings = ["data/*.fif"]', 'window = ["50ms", "110ms"]', 'method = "music"'
    lines += "report = false", "origin_mm = [0, 0, 40]", "spacing_mm = 20", 'condition = "tone"'
    Path("study.toml").write_text("\n".join([*lines, "[group]", 'minus = "rest"']))
    outcome = command("study", "study.toml", "--out", "out", "--workers", 1)
    assert outcome.exit_code == 0, outcome.output
    (place,) = Path("out/groups").iterdir()
    assert qf.read_result(place).run["conditions"] == ["tone", "rest"]
    assert warned(qf.read_result(place), "group_has_own_method", keys=["method", "spacing_mm"])
    assert "one shared source" in Path("out/index.html").read_text("utf-8")


def test_a_folder_has_one_writer(files):
    with writing(Path("out")):
        words = "group", *files, "--condition", "tone", *FLAGS, "--out", "out"
        outcome = Context().run(command, *words)
    assert outcome.exit_code == 2 and "Another run is writing" in outcome.output
    assert not list(Path().glob(".*"))
