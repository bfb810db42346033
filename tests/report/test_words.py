"""What a result says, and what it must not say."""

import json
import re
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from support import LEFT, RIGHT, evoked, locate, make_info, noise, pulse

import quietfield as qf
from quietfield.report import page, paper, words
from quietfield.results.rows import source_rows


@pytest.fixture(scope="module")
def stored():
    result = qf.read_result(Path(__file__).parents[1] / "results" / "format-1" / "result")
    settings = result.run["settings"] | {"n_sources": None}
    posterior = replace(result.posterior, converged=True)
    return replace(result, posterior=posterior, run=result.run | {"settings": settings})


def with_region(result, radius_mm, noise_share):
    covariance = np.eye(3) * (radius_mm / 1e3) ** 2 / 7.8147
    source = replace(
        result.sources[0], covariance=covariance, noise_covariance=noise_share * covariance
    )
    return replace(result, sources=[source])


def test_an_old_result_gets_names_and_claims_noise_alone(stored):
    assert stored.areas()[0][0][0] == "left postcentral gyrus"
    assert "leave out errors of the head model" in words.certainty(stored)


def test_only_a_small_region_gets_one_plain_name(stored):
    narrow, wide = (paper.finding(with_region(stored, radius, 1)) for radius in (2, 40))
    assert ", in the left postcentral gyrus (probability of this place 0.8" in narrow
    assert ", in the left " in wide and " or " in wide
    assert ", near the left" in paper.finding(locate(evoked()))


@pytest.mark.parametrize(
    ("share", "advice"),
    [(0.04, "more trials would help little"), (0.5, "both"), (0.9, "MRI would add little")],
)
def test_the_noises_share_of_a_region_decides_the_advice(stored, share, advice):
    result = with_region(stored, 10, share)
    (row,) = source_rows(result)
    assert row["region_noise_share"] == pytest.approx(share)
    assert row["region_noise_radius_mm"] == pytest.approx(10 * share**0.5, rel=1e-4)
    assert advice in words.certainty(result) and f"{share:.0%}" in words.certainty(result)


def test_chains_that_did_not_converge_give_no_probability(stored, tmp_path):
    assert "probability of that number" in words.answer(stored)
    result = replace(stored, posterior=replace(stored.posterior, converged=False))
    result.save(tmp_path)
    summary, page = (json.loads((tmp_path / "result.json").read_text()), tmp_path / "report.html")
    assert summary["sources"][0]["probability"] is None
    text = re.sub("<script>.*?</script>", "", page.read_text(encoding="utf-8"), flags=re.S)
    assert "did not converge" in text and "probability" not in text and "95 % radius" not in text
    assert "How many sources" not in [axes.get_title() for axes in result.plot_evidence().axes]
    assert not result.to_dipoles()[0].conf


def test_the_methods_count_the_trials_of_a_contrast():
    info = make_info(every=3)
    trials = noise(info, (21, 150))
    trials[3] *= 100
    first, second = (mne.EpochsArray(part, info, tmin=-0.4) for part in np.split(trials, [12]))
    result = locate(first, minus=second, spacing=0.02)
    assert "difference of 11 trials (1 more left out) and 9 trials" in paper.methods(result)
    assert "the difference in MEG" in paper.finding(result)


def test_the_call_repeats_the_run(tmp_path):
    data = evoked(make_info(every=2))
    chosen = {"channels": data.ch_names[::2], "baseline": (-0.3, None), "spacing": 0.02}
    method = qf.Lcmv(regularization=np.float64(0.1), orientation=(1, 1, 0))
    result = qf.localize(data, (0.05, 0.1), method, n_sources=1, **chosen)
    result.save(tmp_path, report=False)
    for each in (result, qf.read_result(tmp_path)):
        again = eval(paper.repeat(each), {"qf": qf, "data": data})
        np.testing.assert_array_equal(again.sources[0].moment, result.sources[0].moment)


def test_a_strong_window_with_no_source_is_not_called_noise(stored):
    test = {"origin": "sign-flipped trials", "draws": 199, "exact": True, "false_alarm_rate": 0.05}
    quiet, strong = (
        replace(stored, sources=[], details=stored.details | {"response": test | {"p_value": p}})
        for p in (0.4, 0.005)
    )
    assert "(p = 0.4)" in paper.finding(quiet) and "(p ≤ 0.005)" in words.answer(strong)
    assert "stood out" in paper.finding(quiet) and "ruled out" in words.answer(quiet)
    assert "stronger than the noise" in paper.finding(strong)
    assert "widespread" in words.answer(strong)


@pytest.fixture(scope="module")
def bilateral():
    return evoked(points=(LEFT, RIGHT), courses=(pulse(), pulse()))


@pytest.mark.parametrize(
    "method",
    [
        "music",
        "rap-music",
        "trap-music",
        "lcmv",
        "minimum-norm",
        "moving-dipole",
        qf.UfoMusic(threshold=0.5),
    ],
)
def test_a_count_of_eigenvalues_does_not_call_a_pair_one_source(bilateral, method):
    result = locate(bilateral, method, n_sources=None)
    assert len(result.sources) == 1
    for text in (words.answer(result), paper.finding(result), page.compact_view(result)):
        assert "independent time course" in text and "placed between them" in text
        assert "1 source" not in text and "one source" not in text
    assert "as that of independent time courses" in paper.methods(result)


def test_a_given_or_fitted_number_is_one_of_sources(bilateral):
    for method, given in (("rap-music", 2), ("champagne", None)):
        result = locate(bilateral, method, n_sources=given)
        assert "found 2 sources" in words.answer(result)
        assert "time course" not in words.answer(result) + paper.finding(result)
