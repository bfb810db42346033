import json

import mne
import numpy as np
import pytest
from support import command, real

from quietfield.papers import jun_2006, niijima_ueno, sekihara_1994, sekihara_1997, van_veen_1997
from quietfield.papers.common import solve
from quietfield.simulate import paper_array


def holds(claims, words):
    (found,) = (claim for claim in claims if words in claim.claim)
    return found.holds


@pytest.mark.parametrize("weighting", ["spatial", "white"])
def test_the_weighted_claims_hold_only_with_the_weighting(weighting):
    minimum_norm, music = (
        sekihara_1994.run(5, weighting).claims,
        sekihara_1997.run(3, weighting).claims,
    )
    assert holds(minimum_norm, "both noises spoil") and holds(music, "eq. 4 takes the background")
    assert (
        holds(minimum_norm, "eq. 5 restores")
        == holds(music, "drops the background")
        == (weighting == "spatial")
    )
    assert weighting == "white" or holds(music, "keeps both signals")


def test_distant_correlated_sources_cancel_in_lcmv():
    assert holds(van_veen_1997.correlated(paper_array("eeg-32"), 2)[0], "cancel")


def test_the_close_pair_resolves_with_radial_moments_alone():
    array, close = paper_array("eeg-32"), van_veen_1997.CLOSE
    for radial in (True, False):
        data = van_veen_1997.pair(array, close, 0, 10, 0, radial)
        found = solve(van_veen_1997.INDEX, array, data, van_veen_1997.NOISE, van_veen_1997.SECTION)
        assert (van_veen_1997._error(found.map.values, close) < 5) == radial


def test_ufo_counts_better_than_music():
    music, ufo, *errors = niijima_ueno.measure(
        paper_array("plane-36"), *niijima_ueno.SIMULATIONS["Fig. 3, one source"][:2], 0.0, 0
    )
    assert 1 <= ufo < music / 2 and max(errors) < 5


def test_richer_noise_models_localize_better_on_real_noise():
    bench = jun_2006.Bench.of(mne.io.read_raw(real("vectorview/audvis_raw.fif")))
    diagonal, toeplitz, kronecker = (
        np.median([bench.errors(seed, jun_2006.TABLE_SNR, name)[0] for seed in range(12)])
        for name in ("diagonal", "toeplitz", "kronecker")
    )
    assert kronecker < toeplitz < diagonal


def test_paired_problems_order_models_whose_errors_overlap():
    problems = np.geomspace(0.3, 5, 4)
    found = jun_2006.paired_ratio(0.9 * problems * np.exp([0.01, -0.01, 0.01, -0.01]), problems)
    half = 3.1824 * 0.01 * np.sqrt(4 / 3) / 2  # Student's t with three degrees of freedom
    np.testing.assert_allclose(found, 0.9 * np.exp([0, -half, half]), rtol=1e-5)


def test_the_command_writes_claims_figures_and_a_page(tmp_path):
    assert command("reproduce", "sekihara-1994", "--out", tmp_path).exit_code == 0
    claims = json.loads((tmp_path / "claims.json").read_text())
    assert all(
        {"paper", "claim", "paper_value", "value", "holds"} < set(c)
        and c["holds"] != bool(c["reason"])
        for c in claims
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "claims.json",
        "report.html",
        "sekihara-1994-currents.png",
    ]
    assert command("reproduce", "sekihara-1994", "--out", tmp_path).exit_code == 2
    (tmp_path / "sekihara-1994-notes.png").write_text("the user's")
    assert command("reproduce", "sekihara-1994", "--out", tmp_path, "--overwrite").exit_code == 0
    assert len(list(tmp_path.glob("*.png"))) == 2
