"""Several runs of one person, against planted sources whose fields come from MNE."""

import csv
import shlex
from dataclasses import replace

import mne
import numpy as np
import pytest
from support import (
    LEFT,
    RIGHT,
    TIMES,
    WINDOW,
    command,
    evoked,
    locate,
    make_info,
    mne_forward,
    noise,
    off,
    pattern,
    pulse,
    sphere,
    tangent,
    warned,
)

import quietfield as qf
from quietfield.methods.registry import METHODS
from quietfield.prepare.options import Options
from quietfield.prepare.pipeline import Prepared
from quietfield.prepare.recordings.recording import wrap
from quietfield.report import paper


def moved(by=0.015, **options):
    info = make_info(**options)
    info["dev_head_t"]["trans"][:3, 3] += by * np.array([0.8, 0, 0.6])
    return info


def trials(info, seed, count=12, level=0.5, points=(LEFT,), size=1.0):
    signal = size * evoked(info, points, level=0).data
    return mne.EpochsArray(signal + level * noise(info, (count, 150), seed), info, tmin=TIMES[0])


def broken(data, name, marked=True):
    data = data.copy().apply_function(lambda values: 1e4 * values[::-1], picks=[name])
    data.info["bads"] = [name] * marked
    return data


@pytest.fixture(scope="module")
def runs():
    return [broken(trials(make_info(), 1), "MEG 0221"), broken(trials(moved(), 2), "MEG 1511")]


def posed(runs, **options):
    options = [Options(window=WINDOW, head=sphere(), spacing=0.02, **options)] * len(runs)
    return Prepared.of_runs(list(map(wrap, runs)), options, [qf.DipoleFit()]).posed()


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"dics", "ufo-music"}))
def test_two_head_positions_give_the_planted_source(runs, method):
    result = locate(runs, method, spacing=0.015)
    assert off(result) < 1.5 and result.sources[0].amplitude == pytest.approx(50e-9, rel=0.1)
    assert not [each for each in result.diagnostics if each.code.startswith("runs_")]


def test_one_head_position_for_both_would_miss_it(runs):
    averages = [trials(info, seed).average() for seed, info in enumerate((make_info(), moved()))]
    assert off(locate(mne.combine_evoked(averages, "nave"))) > 5 > 1 > off(locate(averages))


def test_the_joint_lead_field_and_noise_are_those_of_the_joint_data():
    infos = make_info(), moved(), moved(-0.01)
    runs = [trials(info, n, 10 * (1 + n), 1 + n, size=0) for n, info in enumerate(infos)]
    runs[0].add_proj(mne.compute_proj_epochs(runs[0], n_mag=2)).apply_proj()
    setup, problem = posed(runs)
    fields = [pattern(info, RIGHT)[np.argsort(info.ch_names)] for info in infos]
    joint = sum(run.weighted @ own for run, own in zip(setup.runs, fields, strict=True))
    expected = problem.noise.whitener @ joint
    (found,) = problem.field.patterns(RIGHT, tangent(RIGHT))
    assert np.linalg.norm(found - expected) < 1e-5 * np.linalg.norm(expected)
    assert np.mean(problem.whitened**2) == pytest.approx(1, abs=0.06)
    assert np.mean(problem.whitened_trials() ** 2) == pytest.approx(1, abs=0.06)
    held_out = problem.held_out.parts[0]
    assert np.mean((held_out.model.whitener @ held_out.windows) ** 2) == pytest.approx(1, abs=0.08)


def test_a_noisy_run_gets_the_weight_that_its_noise_earns():
    result = locate([trials(make_info(), 1, 10), trials(make_info(), 2, 40, level=4)])
    weights = [run["weight"] for run in result.run["runs"]]
    assert weights[0] / weights[1] == pytest.approx(10 / 40 * 8**2, rel=0.1)
    assert result.chi2 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("contrast", [False, True])
def test_permutations_make_the_data_and_keep_to_their_rate(contrast):
    runs = [trials(make_info(every=4), 1, 9), trials(moved(every=4), 2, 20, level=2)]
    others = [trials(run.info, 5 + n, 14, 0.5 + 1.5 * n) for n, run in enumerate(runs)]
    options = Options(window=WINDOW, head=sphere(), spacing=0.02)
    options = [replace(options, minus=other if contrast else None) for other in others]
    problem = Prepared.of_runs(list(map(wrap, runs)), options, [qf.RapMusic()]).posed()[1]
    whole, weights, _ = problem.permutations(50)
    draws = np.tensordot(weights, list(whole), 1) / np.sqrt(len(whole))
    np.testing.assert_allclose(draws[0], problem.data, atol=1e-20)
    assert problem.response().significant != contrast
    if contrast:  # in which the runs' own responses cancel
        assert np.mean((problem.noise.whitener @ draws[1:]) ** 2) == pytest.approx(1, abs=0.15)


def test_eeg_runs_have_their_own_references_and_bad_channels():
    info = make_info(("eeg",))
    first = broken(trials(info, 1).set_eeg_reference(["Cz"]), "C3")
    second = broken(trials(info, 2), "C5", marked=False).drop_channels("T7")
    result = locate([first, second])
    assert off(result) < 1.5 and [run["lacking"] for run in result.run["runs"]][1] == ["C5", "T7"]
    assert any(text.startswith("Run 2: ") and "C5" in text for text in result.warnings)
    for run in (first, second):
        (course,) = result.filters().apply(run.average())
        np.testing.assert_allclose(course, 50e-9 * pulse(), atol=2e-9)


def test_each_run_may_have_its_forward_solution_and_covariance(runs):
    averages = [run.average() for run in runs]
    heads = [mne_forward(run.info, spacing=15.0) for run in runs]
    covariances = [mne.compute_covariance(run.copy().apply_baseline(), tmax=0) for run in runs]
    assert off(locate(averages, head=heads, noise=covariances)) < 3
    with pytest.raises(qf.InputError, match="each run's forward solution"):
        locate(averages, head=heads[0])


@pytest.mark.parametrize("kind", ["epochs", "raw"])
def test_dics_pools_the_runs_rhythm(kind):
    rng, runs = np.random.default_rng(0), []
    for seed, info in enumerate((make_info(), moved())):
        waves = np.sin(2 * np.pi * (20 * TIMES + rng.random((20 + seed, 1, 1))))
        waves = waves * (TIMES >= 0 if kind == "epochs" else 1)
        values = 3e-8 * pattern(info, LEFT)[:, None] * waves + noise(info, (20 + seed, 150), seed)
        runs.append(
            mne.EpochsArray(values, info, tmin=TIMES[0])
            if kind == "epochs"
            else mne.io.RawArray(np.hstack(values), info)
        )
    window = WINDOW if kind == "epochs" else (None, None)
    assert off(locate(runs, qf.Dics(band=(14, 26)), window=window, spacing=0.015)) < 3


def test_stored_filters_read_each_run_free_of_the_other_source(tmp_path):
    infos = make_info(), moved()
    runs = [trials(info, seed, level=0.1, points=(LEFT, RIGHT)) for seed, info in enumerate(infos)]
    result = locate(runs, n_sources=2, spacing=0.015)
    result.save(tmp_path)
    back = qf.read_result(tmp_path)
    assert back.run["runs"] == result.run["runs"] and "of two runs" in paper.finding(back)
    assert "<h2>Runs</h2>" in (tmp_path / "report.html").read_text(encoding="utf-8")
    left = int(back.positions()[:, 0].argmin())
    for info in infos:
        courses = back.filters().apply(evoked(info, level=0))
        np.testing.assert_allclose(courses[left], 50e-9 * pulse(), atol=1.5e-9)
        assert np.abs(courses[1 - left]).max() < 1e-9
    rows = back.amplitudes(runs[1], (0.08, 0.08))
    found = [row["amplitude_nAm"] for row in rows if row["source"] == left + 1]
    assert np.mean(found) == pytest.approx(50, rel=0.05)


def named(data, his_id):
    data.info["subject_info"] = {"his_id": his_id}
    return data


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda a, b: [], {}, "empty"),
        (lambda a, b: [a, b, a.copy()], {}, "Runs 1 and 3 have the same data"),
        (lambda a, b: [a, a.average().crop(-0.3)], {}, "same data"),
        (lambda a, b: [named(a, "p1"), named(b, "p2")], {}, "different people"),
        (lambda a, b: [a, b.resample(200)], {}, "one rate"),
        (lambda a, b: [a, b.apply_function(lambda x: 1e3 * x)], {}, "another unit"),
        (lambda a, b: [a, b.crop(None, 0)], {}, "Run 2: The window"),
        (lambda a, b: [a, trials(make_info(("eeg",)), 2)], {}, "same types of sensor"),
        (
            lambda a, b: [mne.io.RawArray(x.get_data()[0], x.info) for x in (a, b)],
            {},
            "into trials",
        ),
        (lambda a, b: [a, b], {"noise": [None] * 3}, "a list of 2"),
        (lambda a, b: [a, b], {"minus": evoked()}, "a list of 2"),
    ],
)
def test_what_is_no_set_of_runs_is_refused(change, options, cause):
    runs = change(*(trials(make_info(every=3), seed) for seed in (1, 2)))
    with pytest.raises(qf.InputError, match=cause):
        locate(runs, spacing=0.02, **options)


def larger_head(data):
    for point in data.info["dig"]:
        point["r"] = point["r"] * 1.05 + [0, 0.012, 0]
    return data


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda a, b: [a, mne.concatenate_epochs([a[:9], b[:3]])], "runs_share_trials"),
        (lambda a, b: [a, trials(a.info, 2, points=(RIGHT,))], "runs_disagree"),
        (lambda a, b: [a, larger_head(b)], "runs_other_head"),
        (lambda a, b: [a, b.filter(None, 40, method="iir")], "runs_other_filters"),
    ],
)
def test_doubtful_runs_get_a_warning(change, code):
    runs = change(*(trials(make_info(every=3), seed) for seed in (1, 2)))
    assert warned(locate(runs, spacing=0.02), code)


def test_a_files_conditions_are_no_runs(tmp_path):
    averages = [evoked(seed=seed) for seed in (1, 2)]
    averages[0].comment, averages[1].comment = "left, run 1", "left, run 2"
    assert not warned(locate(averages, spacing=0.02), "runs_other_conditions")
    averages[1].comment = "right"
    assert warned(locate(averages, spacing=0.02), "runs_other_conditions")
    mne.write_evokeds(tmp_path / "both-ave.fif", averages)
    with pytest.raises(qf.InputError, match="Pick one from the list"):
        locate(mne.read_evokeds(tmp_path / "both-ave.fif"))


def test_the_command_takes_several_files_and_repeats_itself(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [f"sub-01_run-{number}_epo.fif" for number in (1, 2)]
    for run, file in zip(runs, files, strict=True):
        run.save(file)
    words = "--window 0ms 196ms --method rap-music --spacing-mm 15 --origin-mm 0 0 40 --no-report"
    words = [*words.split(), "--waveforms", "--trial-table"]
    assert command("localize", *files, *words, "--out", "one").exit_code == 0
    result = qf.read_result("one")
    assert off(result) < 1.5 and set(result.run["files"]) == {"file", "file 2"}
    assert command(*shlex.split(paper.repeat(result))[1:]).exit_code == 0
    assert off(qf.read_result("DIR"), result) < 1e-6
    waves, single = (
        list(csv.DictReader((tmp_path / "one" / name).open(), delimiter="\t"))
        for name in ("waveforms.tsv", "trials.tsv")
    )
    course = [float(row["amplitude_nAm"]) for row in waves]
    np.testing.assert_allclose(course[100:], 1e9 * result.sources[0].moment, atol=0.2)
    assert [row["run_number"] for row in single] == ["1"] * 12 + ["2"] * 12
    runs[1].save("sub-02_run-1_epo.fif")
    refused = command("localize", files[0], "sub-02_run-1_epo.fif", *words, "--out", "two")
    assert refused.exit_code == 2 and "different people" in " ".join(refused.output.split())


def test_two_caps_with_no_electrode_in_common_give_one_answer():
    info = make_info(("eeg",))
    result = locate([trials(info, n).pick(info.ch_names[n::2]) for n in (0, 1)], spacing=0.015)
    assert off(result) < 1.5 and len(result.sensors.names) == 64 and not result.warnings
