"""The cortex as a source space, against MNE and against planted patches."""

import shutil

import mne
import numpy as np
import pytest
from cortices import TO_MRI, TURN, patch, response, spaces, white
from mne.transforms import apply_trans
from support import METHODS, WINDOW, command, evoked, locate, make_info, mne_forward, off, sphere

import quietfield as qf
from quietfield.anatomy.cortex import template_file

INFO = make_info(("grad",), every=2)


@pytest.fixture(scope="module")
def planted(someone):
    field, middle, _ = patch(INFO, someone["subjects_dir"])
    return response(INFO, field), middle


@pytest.fixture(scope="module")
def result(someone, planted):
    return locate(planted[0], "minimum-norm", source_space="cortex", **someone)


@pytest.fixture(scope="module", params=[("mag", "grad"), ("eeg",)], ids=["meg", "eeg"])
def mne_problem(request, someone):
    info, root = make_info(request.param, every=3), someone["subjects_dir"]
    data = response(info, patch(info, root)[0], level=1).apply_baseline()
    data = data.set_eeg_reference(projection=True) if "eeg" in data else data
    space = spaces(root, "oct4", "patch" if "eeg" in data else False)
    solution = mne.make_forward_solution(data.info, TO_MRI, space, sphere())
    return data, solution, mne.make_ad_hoc_cov(data.info)


@pytest.mark.parametrize("loose", [0.2, 1, 0])
@pytest.mark.parametrize("name", ["MNE", "dSPM", "sLORETA", "eLORETA"])
def test_maps_are_mnes(mne_problem, name, loose):
    data, solution, cov = mne_problem
    kind, depth = {"MNE": "current"}.get(name, name.lower()), 0.8 * (name != "eLORETA")
    method = qf.MinimumNorm(kind=kind, snr=3, loose=loose, depth=depth)
    ours = qf.localize(data, WINDOW, method, head=solution, noise=cov)
    inverse = mne.minimum_norm.make_inverse_operator(data.info, solution, cov, loose=loose)
    window = data.copy().crop(*WINDOW)
    theirs = mne.minimum_norm.apply_inverse(window, inverse, 1 / 9, name)
    assert all(map(np.array_equal, ours.to_stc().vertices, theirs.vertices))
    assert np.linalg.norm(ours.to_stc().data - theirs.data) < 0.02 * np.linalg.norm(theirs.data)
    if loose == 0.2:
        along = mne.minimum_norm.apply_inverse(window, inverse, 1 / 9, name, "normal").data
        assert np.linalg.norm(ours.to_stc(signed=True).data - along) < 0.02 * np.linalg.norm(along)


@pytest.mark.parametrize("method", sorted({*METHODS, "champagne"} - {"ufo-music"}))
def test_every_method_answers_on_the_subjects_nodes(someone, planted, method):
    found = locate(planted[0], method, source_space="cortex", **someone)
    apart = white() - 1e3 * found.positions("mri")[0]
    assert off(found, planted[1]) < 9 and np.linalg.norm(apart, axis=1).min() < 1e-3


def test_orientations_are_loose_on_ones_own_cortex_and_free_on_the_template(result, planted):
    template = locate(planted[0], "minimum-norm", source_space="cortex", head=None)
    assert (result.details["loose"], template.details["loose"]) == (0.2, 1)
    estimate = template.to_stc()
    assert (estimate.subject, estimate.data.shape[0]) == ("fsaverage", 20484)
    np.testing.assert_array_equal(template.to_stc(subject="fsaverage").data, estimate.data)
    assert off(template, planted[1]) < 15  # its folds are larger than the subject's
    np.testing.assert_allclose(
        1e3 * template.to_source_space()[0]["rr"], template_file("white", "lh")[0], atol=1e-3
    )


def test_a_morph_follows_the_registration_and_needs_the_subject_no_more(result, someone, tmp_path):
    result.save(tmp_path / "out", report=False)
    morphed = qf.read_result(tmp_path / "out").to_stc(subject="fsaverage")
    ball = template_file("sphere", "lh")[0]
    own = result.to_stc()
    theirs = (apply_trans(TURN, ball[own.lh_vertno]) @ ball.T).argmax(axis=1)
    assert morphed.subject == "fsaverage" and morphed.data.shape[0] == 20484
    assert np.corrcoef(own.lh_data[:, 20], morphed.lh_data[theirs, 20])[0, 1] > 0.98
    assert np.corrcoef(own.lh_data[:, 20], morphed.lh_data[own.lh_vertno, 20])[0, 1] < 0.9
    assert not (someone["subjects_dir"] / "morph-maps").exists()


def test_mne_reads_labels_from_the_estimate(result, someone):
    labels = mne.read_labels_from_annot("someone", "halves", subjects_dir=someone["subjects_dir"])
    courses = result.to_stc().extract_label_time_course(labels, result.to_source_space(), "max")
    assert labels[courses.max(axis=1).argmax()].name == "back-lh"


def test_a_wide_patch_has_a_wide_extent(someone):
    info, found = make_info(("grad",)), []
    for radius in (0.004, 0.016):
        field, _, area = patch(info, someone["subjects_dir"], radius)
        data = response(info, field / np.linalg.norm(field), 2e-10)
        result = locate(data, "bayes", source_space="cortex", spacing=0.005, **someone)
        low, high = result.sources[0].extent_interval
        assert low < area < high and result.other_maps["extent"].name == "expected current (A·m)"
        found.append(result.sources[0].extent)
    assert found[1] > 3 * found[0]


def test_the_templates_cortex_gives_no_extent(planted):
    found = locate(planted[0], "dipole-fit", source_space="cortex", head=None)
    assert found.sources[0].extent is None and off(found, planted[1]) < 15


def test_the_picture_has_the_map_and_the_source_on_their_side(result):
    left, _, right, *_ = result.plot_surface(0.08).axes
    coloured = [np.ptp(a.images[0].get_array(), axis=2) > 25 for a in (left, right)]
    assert coloured[0].sum() > 500 + 10 * coloured[1].sum()
    assert [len(axes.lines) for axes in (left, right)] == [1, 0]
    with pytest.raises(qf.InputError, match="outside the window"):
        result.plot_surface(80)


@pytest.mark.parametrize("name", ["rh.white", "lh.sphere", "rh.sphere.reg"])
def test_a_missing_surface_is_named(someone, planted, name, tmp_path):
    root = shutil.copytree(someone["subjects_dir"], tmp_path / "subjects")
    (root / "someone" / "surf" / name).unlink()
    where = someone | {"subjects_dir": root, "source_space": "cortex"}
    with pytest.raises(qf.InputError, match=rf"{name} is missing.*recon-all"):
        locate(planted[0], "music", **where).to_stc(subject="fsaverage")


def test_a_volume_has_no_normals_and_no_morph():
    with pytest.raises(qf.InputError, match="needs a cortex"):
        locate(evoked(), qf.MinimumNorm(loose=0.2))
    with pytest.raises(qf.InputError, match="source_space='cortex'"):
        locate(evoked(), "music").to_stc(subject="fsaverage")


def test_a_volume_forward_is_read_at_the_cortex(someone, planted):
    solution = mne_forward(INFO, spacing=10.0)
    found = locate(planted[0], head=solution, source_space="cortex", **someone)
    assert off(found, planted[1]) < 9 and isinstance(found.to_stc(), mne.SourceEstimate)


def test_the_command_takes_the_map_and_its_weights(someone, planted, tmp_path):
    planted[0].save(tmp_path / "a-ave.fif")
    TO_MRI.save(tmp_path / "a-trans.fif")
    outcome = command(
        "localize", tmp_path / "a-ave.fif", "--window", "0s", "196ms", "--method", "minimum-norm",
        "--source-space", "cortex", "--map", "dspm", "--loose", 0, "--depth", 0.8, "--snr", 3,
        "--subject", "someone", "--subjects-dir", someone["subjects_dir"], "--spacing-mm", 10,
        "--trans", tmp_path / "a-trans.fif", "--atlas", "halves", "--export", "label",
        "--out", tmp_path / "out",
    )  # fmt: skip
    assert outcome.exit_code == 0, outcome.output
    found = qf.read_result(tmp_path / "out")
    assert found.map.name == "dSPM" and found.map.series.min() < 0
    assert found.areas()[0][0][0] == "back-lh"
    assert "inflated cortex" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    label = mne.read_label(tmp_path / "out" / "source-1-lh.label")
    assert np.allclose(white()[label.vertices], 1e3 * found.positions("mri")[0], atol=1e-3)
    wrong = command("localize", "a", "--window", "0s", "1s", "--loose", 0, "--out", tmp_path / "b")
    assert wrong.exit_code == 2 and "--loose is for minimum-norm" in wrong.output
