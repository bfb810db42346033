"""Waveforms at a result's sources in other data, against the courses that were planted."""

import csv
from dataclasses import dataclass, replace

import mne
import numpy as np
import pytest
from support import (
    LEFT,
    RIGHT,
    TIMES,
    command,
    evoked,
    locate,
    make_info,
    noise,
    pattern,
    pulse,
    raw_with_events,
    tangent,
    warns,
)

import quietfield as qf
from quietfield.methods.registry import METHODS

BACK = np.array([0.0, -0.05, 0.07])
OTHER = np.array([np.sin(40 * TIMES), -0.5 * pulse(0.15, 5)])  # the first is active before time 0


def other_condition(points=(LEFT, RIGHT), courses=OTHER):
    return evoked(points=points, level=0, courses=courses)


@pytest.fixture(scope="module")
def result():
    return locate(evoked(points=(LEFT, RIGHT), level=0.05), n_sources=2)


def planted(result, courses=OTHER):
    """The courses in the order and with the signs of the result's sources, in A·m."""
    nearest = [int(source.position[0] > 0) for source in result.sources]
    pairs = zip(nearest, result.sources, strict=True)
    return [50e-9 * courses[n] * (s.orientation @ tangent((LEFT, RIGHT)[n])) for n, s in pairs]


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"dics", "ufo-music"}))
def test_every_method_gives_its_sources_waveform_in_other_data(method, tmp_path):
    method = qf.MinimumNorm(snr=100) if method == "minimum-norm" else method
    found = locate(evoked(level=0.05), method, spacing=0.015)
    found.save(tmp_path, report=False)
    (course,) = qf.read_result(tmp_path).filters().apply(other_condition([LEFT]))
    (expected,) = planted(found)
    if found.method == "minimum-norm":  # which has the unit of its map
        course *= np.linalg.norm(expected) / np.linalg.norm(course)
    np.testing.assert_allclose(course, expected, atol=2e-9)


@pytest.mark.parametrize("method", ["rap-music", "lcmv", "minimum-norm"])
def test_no_source_gives_no_waveform_but_a_position_does(method):
    found, data = locate(evoked(), method, n_sources=0, spacing=0.02), other_condition([LEFT])
    assert found.filters().apply(data).shape == (0, len(TIMES))
    course = tangent(LEFT) @ found.filters([LEFT]).apply(data)[0]
    assert np.corrcoef(course, OTHER[0])[0, 1] > 0.99


def test_each_waveform_is_free_of_the_other_source(result):
    data = other_condition()
    np.testing.assert_allclose(result.filters().apply(data), planted(result), atol=5e-10)
    epochs = mne.EpochsArray([data.data, -data.data], data.info)
    raw = mne.io.RawArray(data.data, data.info)
    np.testing.assert_allclose(-result.filters().apply(epochs)[1], planted(result), atol=5e-10)
    np.testing.assert_allclose(result.filters().apply(raw), planted(result), atol=5e-10)


def test_a_position_is_free_of_the_sources_and_of_other_positions(result, tmp_path):
    result.save(tmp_path, report=False)
    data = other_condition((BACK, RIGHT, LEFT), [*OTHER, pulse()])
    back, right = qf.read_result(tmp_path).filters([BACK, RIGHT]).apply(data)
    np.testing.assert_allclose(back, 50e-9 * np.outer(tangent(BACK), OTHER[0]), atol=5e-10)
    np.testing.assert_allclose(right, 50e-9 * np.outer(tangent(RIGHT), OTHER[1]), atol=5e-10)


def test_positions_in_any_frame_give_the_same_filters(result):
    in_head, in_mni = result.filters(result.positions()), result.positions("mni152")
    found = result.filters(in_mni, frame="mni152")
    np.testing.assert_allclose(found.weights, in_head.weights, rtol=1e-6)
    np.testing.assert_allclose(found.positions, in_mni)
    np.testing.assert_allclose(result.filters(frame="mni152").positions, in_mni)
    assert (found.frame, in_head.frame) == ("mni152", "head")


@pytest.mark.parametrize(
    ("positions", "frame", "cause"),
    [
        ([LEFT, [-46, -19, 8]], "mni152", "Position 2 lies outside .* 'mni152'"),
        ([LEFT], "talairach", "mni152"),
        ([LEFT], "mri", "head-to-MRI"),
        ([0.01, 0.02], "head", r"points \(x, y, z\)"),
        ([LEFT, LEFT], "head", "repeated"),
        (np.linspace(LEFT, RIGHT, 60), "head", "at most 51 positions"),
    ],
)
def test_impossible_positions_are_refused(result, positions, frame, cause):
    with pytest.raises(qf.InputError, match=cause):
        result.filters(positions, frame=frame)


def test_positions_that_can_hardly_be_separated_get_a_warning(result):
    with warns("filters_noisy", positions=[1, 2]):
        result.filters([BACK, BACK + 0.0005])


def test_a_method_may_hand_over_fields_that_are_no_point_dipoles():
    wide = pattern(make_info(), LEFT) + pattern(make_info(), BACK)

    @dataclass(frozen=True, kw_only=True)
    class Wide(qf.RapMusic):
        def solve(self, problem):
            return replace(super().solve(problem), fields=wide[None] @ problem.noise.whitener.T)

    data = mne.EvokedArray(np.outer(wide, OTHER[0]), make_info())
    np.testing.assert_allclose(locate(evoked(), Wide()).filters().apply(data), OTHER[:1], atol=1e-6)


def written(folder):
    """Each condition's trials, times and waveform."""
    rows = list(csv.DictReader((folder / "waveforms.tsv").open(), delimiter="\t"))
    columns = "trials", "time_ms", "amplitude_nAm"
    return {
        name: np.array(
            [[row[c] for c in columns] for row in rows if row["condition"] == name], "f"
        ).T
        for name in dict.fromkeys(row["condition"] for row in rows)
    }


@pytest.mark.parametrize("kind", ["ave", "epo", "raw"])
def test_the_command_writes_every_condition_over_the_whole_epoch(kind, tmp_path):
    info, path = make_info(), tmp_path / f"one-{kind}.fif"
    values = raw_with_events(info, level=0).get_data()
    values[:, 1300:] *= -0.5
    raw = mne.io.RawArray(values + 0.05 * noise(info, values.shape[1:]) + 1e-12, info)
    raw.set_annotations(mne.Annotations(0.8 * np.arange(1, 13), 0, ["go"] * 6 + ["stop"] * 6))
    epochs = mne.Epochs(raw, tmin=-0.2, tmax=0.4, baseline=None, preload=True)
    if kind == "ave":
        mne.write_evokeds(path, epochs.average(by_event_type=True))
    else:
        (epochs if kind == "epo" else raw).save(path)
    words = "--window 0ms 196ms --method rap-music --sources 1 --spacing-mm 15 --origin-mm 0 0 40"
    choice = "--condition" if kind == "ave" else "--event"
    done = command(
        "localize", path, *words.split(), choice, "go", "--waveforms", "--no-report",
        "--out", tmp_path / "out",
    )  # fmt: skip
    assert done.exit_code == 0, done.output
    found = written(tmp_path / "out")
    assert list(found) == ["go", "stop"]
    for (trials, times, course), size in zip(found.values(), (50, -25), strict=True):
        assert (
            set(trials) == {6} and times[0] <= -200 and times[-1] == (500 if kind == "raw" else 400)
        )
        np.testing.assert_allclose(course, size * pulse(times=times / 1e3), atol=1)
