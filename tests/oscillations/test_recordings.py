"""`rhythms` as users call it: its answers, what it leaves out, its folder and its refusals."""

import json

import mne
import numpy as np
import pandas as pd
import pytest
from support import command, eye_field, warned

import quietfield as qf


@pytest.fixture(scope="module")
def raw():
    return qf.simulate.example("rest").crop(0, 80, include_tmax=False)


@pytest.fixture(scope="module")
def rest(raw):
    return qf.rhythms(raw)


@pytest.fixture(scope="module")
def epochs():
    return qf.simulate.example("movement")


def test_alpha_is_occipital_and_the_coupled_pair_is_the_one_bundle(rest):
    table = pd.DataFrame(rest.table())
    alpha = table[table.band == "alpha"].set_index("area")
    for column in ("relative_power", "power_nam2"):
        assert (
            alpha[column]
            .idxmax()
            .endswith(("calcarine cortex", "cuneus", "lingual gyrus", "occipital gyrus"))
        )
    np.testing.assert_allclose(table.groupby("area").relative_power.sum(), 1)
    place = rest.places()[2]
    assert place.name == place.areas[0] == alpha.relative_power.idxmax()
    (bundle,) = rest.bundles("imcoh")
    assert {bundle["area_1"], bundle["area_2"]} == {
        "left angular gyrus",
        "right middle frontal gyrus",
    }
    assert bundle["edges"] == sum(edge["bundle"] == 1 for edge in rest.edges("imcoh"))
    matrix = rest.connectivity("imcoh").get_data("dense")
    assert matrix.shape == (78, 78) and np.allclose(matrix, -matrix.T, atol=1e-6)
    spectrum = rest.spectrum()
    assert spectrum.freqs[spectrum.get_data(place.name)[0, 8:].argmax() + 8] == pytest.approx(
        10, abs=1
    )
    assert not rest.warnings


def test_inseparable_areas_are_named_and_not_tested(rest):
    merged = {row["area"]: row["inseparable_from"].split("; ") for row in rest.resolution()}
    untested = [edge for edge in rest.edges() if not edge["separable"]]
    assert untested and all(
        e["p_value"] == 1 and e["area_2"] in merged[e["area_1"]] for e in untested
    )
    assert "right middle frontal gyrus" not in merged["left angular gyrus"]


def test_blinks_artefacts_and_bad_spans_are_left_out(raw, rest):
    data, rng = raw.get_data(), np.random.default_rng(0)
    size = data.std()
    blinks = np.exp(-0.5 * ((raw.times - np.arange(1.5, 80, 3.1)[:, None]) / 0.07) ** 2).sum(axis=0)
    eyes = eye_field(raw.info, (0, 0.3, 1))
    data += 30 * size * np.outer(eyes / np.abs(eyes).max(), blinks)
    data[:, 2100:2400] += 30 * size * rng.standard_normal((64, 300))  # in segment 2
    data[:, 5100:5400] += 2 * size * rng.standard_normal((64, 300))  # in segment 5
    data[:, 8000:9000] = 0
    data[:, 19000:] = np.nan
    spoilt = mne.io.RawArray(data, raw.info).set_annotations(mne.Annotations(76, 4, "BAD_gap"))
    found = qf.rhythms(spoilt)
    assert (
        found.run["left_out"] == [2, 5, 8] and found.run["segments"] == 19 and warned(found, "eyes")
    )
    for band in ("delta", "gamma"):
        assert np.abs(np.log10(found.power(band) / rest.power(band))).max() < 0.3
    assert np.isnan(found.time_frequency().data[0, 0]).nonzero()[0].tolist() == [2, 5, 8]


def test_other_data_go_through_the_same_filters(raw, rest):
    louder = mne.io.RawArray(2 * raw.get_data(), raw.info).reorder_channels(raw.ch_names[::-1])
    np.testing.assert_allclose(rest.apply(louder).power("beta"), 4 * rest.power("beta"), rtol=1e-4)
    with pytest.raises(qf.InputError, match="missing or bad here: Cz"):
        rest.apply(raw.copy().drop_channels("Cz"))


def test_each_hand_lowers_the_rhythm_of_the_other_side(epochs):
    found = qf.rhythms(epochs)
    for hand, side in (("left", "right"), ("right", "left")):
        picture = found.select(hand).time_frequency(freqs=[10, 11, 12]).crop(0.5, 1.3)
        change = picture.data.mean(axis=(1, 2))
        assert picture.nave == 30 and -7 < change.min() < -3
        assert found.names[change.argmin()] in (
            f"{side} postcentral gyrus",
            f"{side} precentral gyrus",
        )
    np.testing.assert_allclose(found.signals()["left"].times[[0, -1]], [-1, 2], atol=0.01)
    with pytest.raises(qf.InputError, match="outside 1–45 Hz"):
        found.time_frequency(freqs=[60])
    with pytest.raises(qf.InputError, match="The events are: left, right"):
        found.select("foot")
    with pytest.raises(qf.InputError, match=r"too short for a wavelet of 7 cycles at 2 Hz"):
        found.time_frequency(freqs=[2, 10], n_cycles=7)


def test_time_frequency_at_a_results_sources(epochs):
    method = qf.Dics(band=(8, 14))
    result = qf.localize(epochs["left"], (0.4, 1.4), method, n_sources=1, spacing=0.01)
    moved, still = (
        result.time_frequency(epochs[hand], freqs=[11]).crop(0.5, 1.3) for hand in ("left", "right")
    )
    assert moved.ch_names == ["source 1"]
    assert -7 < moved.data.mean() < -3 and abs(still.data.mean()) < 1.5


def test_the_command_writes_a_folder_that_opens_whole(raw, rest, tmp_path):
    raw.save(file := tmp_path / "rest_raw.fif")
    outcome = command("rhythms", file, "--connectivity", "imcoh", "--out", out := tmp_path / "out")
    assert outcome.exit_code == 0 and "one coupling" in " ".join(outcome.output.split())
    opened = qf.read_result(out)
    assert opened.run["command"] == "quietfield rhythms rest_raw.fif --connectivity imcoh --out DIR"
    np.testing.assert_allclose(
        *(each.connectivity("wpli", "beta").get_data() for each in (opened, rest)), atol=1e-3
    )
    areas = pd.read_csv(out / "areas.tsv", sep="\t").set_index("area")
    assert areas.peak_hz[opened.places()[2].name] == pytest.approx(10, abs=0.5)
    assert len(pd.read_csv(out / "edges.tsv", sep="\t")) == 78 * 77 / 2
    page = (out / "report.html").read_text(encoding="utf-8")
    assert len(page) < 5e6 and "left angular gyrus" in page and "Nolte, Bai" in page
    assert str(tmp_path) not in page + json.dumps(opened.run)
    with pytest.raises(qf.InputError, match="overwrite"):
        opened.save(out)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda raw: raw.crop(0, 5), {}, "too short for the band 1–4 Hz. Give 10 s"),
        (lambda raw: raw.filter(None, 30), {"bands": {"high": (60, 80)}}, "the data's filter"),
        (lambda raw: raw, {"bands": {"high": (100, 140)}}, "sampling rate"),
        (lambda raw: raw, {"bands": {"mu": (12, 8)}}, "two rising frequencies"),
        (lambda raw: raw, {"bands": "alpha"}, "must map names"),
        (mne.make_fixed_length_epochs, {"bands": {"slow": (1, 4)}}, "Give 2 s or more"),
        (lambda raw: mne.make_fixed_length_epochs(raw).average(), {}, "cancels in an average"),
    ],
)
def test_what_cannot_be_measured_is_refused(raw, change, options, cause):
    with pytest.raises(qf.InputError, match=cause):
        qf.rhythms(change(raw.copy()), **options)


def test_the_usual_bands_are_narrowed_to_the_filter(raw):
    found = qf.rhythms(raw.copy().crop(0, 20).filter(2, 30), head="sphere")
    assert found.bands == {"delta": (2, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30)}
    assert warned(found, "bands_narrowed")
    with pytest.raises(qf.InputError, match="30–45 Hz reaches outside 2–30 Hz"):
        found.connectivity("wpli", "gamma")
    with pytest.warns(qf.DataWarning, match="can hardly find"):
        assert found.bundles("envelope") == []
