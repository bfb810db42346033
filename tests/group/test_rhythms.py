"""Groups' rhythms: dics and areas, from the library, the commands and a study."""

from functools import cache
from pathlib import Path

import mne
import numpy as np
import pandas
import pytest
from groups import in_mni
from support import LEFT, RIGHT, command, make_info, noise, pattern, sphere, warned

import quietfield as qf
from quietfield.group.power_filters import common_filters
from quietfield.oscillations.connectivity import connectivity
from quietfield.oscillations.signals import Signals
from quietfield.oscillations.wavelets import mean_log_power
from quietfield.study.file_conditions import in_names, names_of

SFREQ = 100.0
INFO = make_info(every=3, sfreq=SFREQ)
DICS = qf.Dics(band=(8, 12))
OPTIONS = {"head": sphere(), "permutations": 199, "artifacts": None}
FLAGS = "--origin-mm", 0, 0, 40, "--permutations", 199, "--artifacts", "none"


@cache
def fields():
    return np.transpose([pattern(INFO, point) for point in (LEFT, RIGHT)])


def rhythm(rng, shape):
    spectrum = np.fft.rfft(rng.standard_normal(shape))
    hertz = np.fft.rfftfreq(shape[-1], 1 / SFREQ)
    return 3e-8 * np.fft.irfft(spectrum * (np.abs(hertz - 10) < 2), shape[-1])


def recording(seed, size=1.0, seconds=24):
    """A rhythm on each side. The left one has that size."""
    courses = rhythm(np.random.default_rng([seed, 3]), (2, round(seconds * SFREQ)))
    data = fields() @ (courses * [[size], [1]]) + noise(INFO, courses.shape[1:], seed)
    return mne.io.RawArray(data, INFO)


def trials(seed):
    """In `move` the left rhythm halves after time 0. In `couple` the right one then follows."""
    times, codes = np.arange(-100, 150) / SFREQ, np.tile([1, 2], 12)
    courses = rhythm(np.random.default_rng([seed, 4]), (len(codes), 2, len(times)))
    courses[codes == 1, 0] *= np.where(times < 0, 1, 0.5)
    courses[codes == 2, 1, 100:] = courses[codes == 2, 0, 98:-2]
    data = fields() @ courses + noise(INFO, (len(codes), len(times)), seed)
    events = np.column_stack([300 * np.arange(len(codes)), 0 * codes, codes])
    return mne.EpochsArray(data, INFO, events, times[0], {"move": 1, "couple": 2})


@pytest.fixture(scope="module")
def paired():
    task = [recording(seed, 0.5) for seed in range(7)]
    rest = [recording(seed + 50, seconds=48) for seed in range(7)]
    return qf.localize_group(task, minus=rest, method=DICS, **OPTIONS)


def test_a_fall_of_power_is_found_at_its_place_and_size(paired):
    assert paired.p_value <= 0.05 and len(paired.sources) == 1
    source = paired.sources[0]
    offset = source.position - in_mni()
    assert np.linalg.norm(offset) < 0.015
    assert offset @ np.linalg.solve(source.covariance, offset) < 7.81
    table = pandas.DataFrame(paired.table()).pivot(index="person", columns="condition")["power_db"]
    assert np.mean(table["first"] - table["second"]) == pytest.approx(-6, abs=1)
    assert paired.mean_map.values.min() == pytest.approx(source.change_db, abs=0.5)
    other = np.linalg.norm(paired.grid - in_mni(RIGHT), axis=1).argmin()
    assert abs(paired.effect()[other]) < 1


def test_the_folder_opens_again(paired, tmp_path):
    paired.save(tmp_path / "out")
    again = qf.read_result(tmp_path / "out")
    assert again.table("all") == paired.table("all") and again.places() == paired.places()
    np.testing.assert_array_equal(again.to_stc("corrected").data, paired.to_stc("corrected").data)
    assert again.to_nifti("corrected").get_fdata().min() < -3
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "8–12 Hz power was lower in the first condition than in the second" in page


def test_a_covariate_is_tested_beside_a_nuisance_and_a_missing_person():
    sizes = np.geomspace(0.5, 2, 9)
    people = {f"s{n}": recording(n, size) for n, size in enumerate(sizes)} | {"s9": None}
    table = pandas.DataFrame({"score": np.log(sizes), "age": np.arange(9) * 5 % 7}, [*people][:9])
    group = qf.localize_group(people, method=DICS, covariates=table, effect="score", **OPTIONS)
    assert group.clusters[0].larger == ("higher score", "lower score")
    assert warned(group, "people_left_out", people=["s9"])
    expected = np.std(20 * np.log10(sizes), ddof=1)
    assert group.sources[0].change_db == pytest.approx(expected, rel=0.25)
    assert np.linalg.norm(group.positions()[0] - in_mni()) < 0.02


def test_less_data_does_not_lower_the_power():
    """The logarithm of the mean would be about 1 dB lower for 2 trials than for 20."""
    rng = np.random.default_rng(0)

    def noisy(count):
        sizes = np.exp(rng.normal(0, 0.5, (count, 1, 1)))
        values = (sizes * rng.standard_normal((count, 300, 200))).astype(np.float32)
        return Signals(values, SFREQ, -1.0, np.arange(count), None, []), np.log10(sizes).mean()

    few, many = (
        mean_log_power(signals, (4, 30), np.array([20])).values.mean() - 20 * level
        for signals, level in map(noisy, (2, 20))
    )
    assert few == pytest.approx(many, abs=0.2)


def test_the_filter_passes_its_own_source_and_nulls_another():
    rng = np.random.default_rng(1)
    gain = rng.standard_normal((2, 3, 30))
    own = gain[:, 0]
    data = own.T @ rng.standard_normal((40, 2, 10)) + 0.01 * rng.standard_normal((40, 30, 10))
    passed = np.abs(common_filters(gain, data, 1e-3)[:, 0] @ own.T)
    sizes = np.linalg.norm(own, axis=1) / np.linalg.norm(gain, axis=(1, 2))
    np.testing.assert_allclose(passed, np.diag(sizes), atol=0.02)


def test_debiased_connectivity_is_mne_connectivitys(tmp_path):
    from mne_connectivity import read_connectivity, spectral_connectivity_epochs

    values = np.random.default_rng(2).standard_normal((8, 3, 200)).astype(np.float32)
    values[:, 1] += np.roll(values[:, 0], 2, axis=1)
    signals = Signals(values, SFREQ, 0.0, np.arange(8), None, [])
    theirs = spectral_connectivity_epochs(
        values, method="wpli2_debiased", sfreq=SFREQ, fmin=8, fmax=13, faverage=True
    )
    ours = np.tril(connectivity(signals, "wpli", (8, 13), debiased=True))
    np.testing.assert_allclose(ours, theirs.get_data("dense")[..., 0], atol=1e-4)
    one = qf.rhythms(recording(0), head=sphere(), source_space="volume", spacing=0.012)
    one.connectivity().save(tmp_path / "wpli.nc")
    stored = read_connectivity(tmp_path / "wpli.nc").get_data("dense")
    np.testing.assert_array_equal(stored, one.connectivity().get_data("dense"))


def test_areas_show_power_time_frequency_and_edges(tmp_path):
    group = qf.rhythms_group(
        [trials(seed) for seed in range(8)], contrast={"move": "move", "couple": "couple"},
        band="alpha", connectivity="wpli", source_space="volume", spacing=0.012, **OPTIONS,
    )  # fmt: skip
    assert group.conditions == ["move", "couple", "baseline of move", "baseline of couple"]
    found = {(each.contrast, each.measure): each for each in reversed(group.clusters)}
    fall, picture = found["move", "alpha power"], found["move", "time-frequency"]
    assert -7 < fall.effect < -3 and group.names[fall.peak[0]].startswith("left")
    assert 8 <= group.frequencies[picture.peak[1]] <= 12 and group.times[picture.peak[2]] > 0
    assert found["couple", "alpha wpli"].effect > 0.5
    assert not {("couple", "alpha power"), ("move", "alpha wpli")} & set(found)
    group.save(tmp_path / "out")
    again = qf.read_result(tmp_path / "out")
    np.testing.assert_array_equal(again.values("wpli"), group.values("wpli"))
    assert "cluster" in pandas.read_csv(tmp_path / "out/edges.tsv", sep="\t")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "one condition with no baseline"),
        ({"method": qf.Dics()}, "needs the band"),
        ({"method": qf.Dics(band=(60, 80))}, "reaches outside"),
        ({"method": "lcmv"}, "a model of their own"),
        ({"method": None}, "is a continuous recording"),
        ({"sites": qf.Site([0.04, -0.02, 0.05])}, "Leave out sites="),
    ],
)
def test_what_cannot_be_tested_is_refused(options, cause):
    people = [recording(seed, seconds=8) for seed in range(6)]
    with pytest.raises(qf.InputError, match=cause):
        qf.localize_group(people, **{"method": DICS} | OPTIONS | options)


def test_conditions_are_told_by_words_of_the_files_names():
    paths = [Path(f"/d/S00{n}R0{run}.edf") for n in (1, 2) for run in (1, 2)]
    assert names_of(paths[1::2], paths[::2]) == ("R02", "R01")
    assert in_names(paths, ["R02", "R01"])[:2] == [(n, Path("/d/S001.edf")) for n in (1, 0)]
    assert in_names(paths, ["1", "2"]) is None and in_names(paths, ["R0", "R01"]) is None


def test_the_command_and_a_study_pair_files_and_reuse_each_person(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(7):
        recording(seed, 0.5).save(f"sub-{seed}_task-sums_raw.fif")
        recording(seed + 50).save(f"sub-{seed}_task-rest_raw.fif")
    Path("sub-6_task-rest_raw.fif").rename("later.fif")

    def run():
        sums, rest = (sorted(Path().glob(f"*{name}_raw.fif")) for name in ("sums", "rest"))
        words = "--method", "dics", "--band", 8, 12, *FLAGS, "--no-report", "--out", "out"
        outcome = command("group", *sums, "--minus", *rest, *words)
        assert outcome.exit_code == 0, outcome.output
        return qf.read_result("out"), " ".join(outcome.output.split())

    first, said = run()
    assert "lower in sums than in rest" in said and "no file for" in first.left_out["sub-6"]
    Path("study.toml").write_text(
        'recordings = "sub-[0-5]*.fif"\norigin_mm = [0, 0, 40]\nartifacts = "none"\n'
        'report = false\n[group]\nmethod = "dics"\nband = [8, 12]\ncontrast = "sums - rest"'
    )
    assert command("study", "study.toml", "--out", "study", "--workers", 0).exit_code == 0
    (folder,) = Path("study/groups").iterdir()
    np.testing.assert_array_equal(qf.read_result(folder).values(), first.values())
    Path("later.fif").rename("sub-6_task-rest_raw.fif")
    second, said = run()
    assert len(second.people) == 7 and "6 of them done before" in said
