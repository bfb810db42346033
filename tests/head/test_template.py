"""The template head, the subject's BEM and the single shell, beside MNE's BEM."""

import mne
import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import LEFT, evoked, locate, make_info, mne_bem, off, warned, warns

import quietfield as qf
from quietfield.anatomy import layers, template
from quietfield.anatomy.head_points import HeadPoints
from quietfield.base.arrays import transform, unit
from quietfield.base.cache import cached
from quietfield.head.bem import single_shell, sphere_values
from quietfield.head.grid import lattice_points
from quietfield.head.surfaces import Surface, even_sphere, shells
from quietfield.head.table import Table
from quietfield.read.montages import head_frame
from quietfield.simulate.arrays import array_of

COUNTS = (320, 160)
INSIDE = np.array([[-0.04, -0.02, 0.02], [0.02, 0.03, 0.03], [0.0, -0.06, 0.01]])  # in MNI305
CAP = mne.channels.make_standard_montage("biosemi32").ch_names


def moved(scales=(1, 1, 1)):
    """From the template to a person's head frame."""
    stretch = np.diag([*scales, 1.0])
    return head_frame(transform(stretch, template.fiducials())) @ stretch


def on_scalp(directions, scalp=None):
    center = np.array([0, -0.02, 0.01])
    return (
        center
        + unit(directions) * (scalp or template.scalp()).radii(center, unit(directions))[:, None]
    )


def person(to_head, scalp=None):
    standard = np.array([template.standard_places()[name.lower()] for name in CAP])
    places = on_scalp(standard - [0, -0.02, 0.01], scalp)
    marks = dict(
        zip(("lpa", "nasion", "rpa"), transform(to_head, template.fiducials()), strict=True)
    )
    named = dict(zip(CAP, transform(to_head, places), strict=True))
    montage = mne.channels.make_dig_montage(named, **marks, coord_frame="head")
    return mne.create_info(CAP, 250.0, "eeg").set_montage(montage)


def mne_gain(info, bem, to_head, points):
    space = mne.setup_volume_source_space(pos={"rr": points, "nn": unit(points)})
    trans = mne.transforms.Transform("mri", "head", to_head)
    return mne.make_forward_solution(info, trans, space, bem)["sol"]["data"].T.reshape(
        len(points), 3, -1
    )


def planted(info, pattern):
    course = np.exp(-0.5 * ((np.arange(-100, 50) / 250 - 0.08) / 0.02) ** 2)
    data = np.outer(pattern, course)
    noise = np.random.default_rng(0).standard_normal(data.shape)
    return mne.EvokedArray(data + 1e-3 * np.abs(data).max() * noise, info, -0.4)


@pytest.fixture
def coarse(monkeypatch, tmp_path):
    """The template's layers on meshes that MNE solves in a moment."""
    monkeypatch.setattr(layers, "COUNTS", COUNTS)
    monkeypatch.setenv("QUIETFIELD_CACHE", str(tmp_path / "cache"))
    return shells(
        Surface(*template.template_surface("inner_skull-bem")), 0.006, template.scalp(), COUNTS
    )


@pytest.mark.parametrize("size", [1.0, 0.8])
def test_the_bem_equals_mnes_on_the_same_surfaces_at_any_size(coarse, size):
    to_head = moved([size] * 3)
    info, scaled = person(to_head), [Surface(s.vertices * size, s.triangles) for s in coarse]
    theirs = mne_gain(
        info, mne_bem(*scaled), to_head @ np.diag([1 / size] * 3 + [1]), INSIDE * size
    )
    places = transform(np.linalg.inv(to_head), np.array([c["loc"][:3] for c in info["chs"]]))
    ours = layers.solved(*coarse).potentials(
        transform(to_head, INSIDE), places, np.linalg.inv(to_head)
    )
    assert np.linalg.norm(ours - theirs) < 0.01 * np.linalg.norm(theirs)


def test_the_single_shell_equals_mnes_one_layer_bem():
    info, mesh = make_info(every=3), even_sphere(900)
    shell = Surface(mesh.vertices * [0.062, 0.08, 0.06] + [0, 0, 0.04], mesh.triangles)
    surface = {
        "id": 1,
        "sigma": 0.3,
        "rr": shell.vertices,
        "tris": shell.triangles,
        "coord_frame": 5,
    }
    bem = mne.make_bem_solution([mne.surface.complete_surface_info(surface)])
    points, sphere = np.array([[-0.04, 0.01, 0.06], [0.01, 0.05, 0.06]]), array_of(info)._head
    theirs = mne_gain(info, bem, np.eye(4), points)
    ours = single_shell(lambda p: sphere_values(sphere, p), shell, points)
    assert np.linalg.norm(ours - theirs) < 0.02 * np.linalg.norm(theirs)
    assert np.linalg.norm(sphere_values(sphere, points) - theirs) > 0.1 * np.linalg.norm(theirs)


def test_the_fit_recovers_a_stretched_head_despite_strays():
    to_head, rng = moved((0.88, 0.97, 0.92)), np.random.default_rng(1)
    directions = rng.standard_normal((120, 3))
    directions[:, 2] = np.abs(directions[:, 2])
    shape = transform(to_head, on_scalp(directions)) + 0.001 * rng.standard_normal((120, 3))
    shape[:3] = [[0, -0.25, 0.05], [0.3, 0, 0.1], [0, 0, 0.4]]
    marks = transform(to_head, template.fiducials())
    with warns("stray_head_points", count=3):
        fit = template.fit(HeadPoints(marks, (shape,)), {}, measured=True)
    assert np.abs(transform(fit.matrix @ to_head, INSIDE) - INSIDE).max() < 0.0015
    assert 0.0007 < fit.residual < 0.0016


@pytest.mark.parametrize("size", [0.95, 0.7])
def test_eeg_gets_the_template_and_a_child_a_warning(size):
    to_head = moved([size] * 3)
    info, place = person(to_head), transform(to_head, INSIDE[0])
    dipole = qf.simulate.Dipole.fixed(place, (1, 1, 0), [1e-8])
    result = locate(planted(info, qf.simulate.field(info, [dipole])[:, 0]), head=None)
    assert result.run["head_model"]["kind"] == "template" and off(result, place) < 0.5
    assert np.linalg.norm(result.positions("mni") - transform(template.LOWERED, INSIDE[0])) < 0.002
    assert warned(result, "head_of_child") == (size < 0.8) and len(result.warnings) == (size < 0.8)
    assert (
        template.bem()
        .brain.heights(transform(result.frames.to_template, result.map.positions))
        .max()
        < 0
    )


def test_an_idealised_cap_counts_by_its_labels():
    bare = mne.create_info(CAP, 250.0, "eeg")
    place = transform(moved(), INSIDE[0])
    pattern = qf.simulate.field(
        person(moved()), [qf.simulate.Dipole.fixed(place, (1, 1, 0), [1e-8])]
    )
    for montage in ("biosemi32", None):
        result = locate(planted(bare, pattern[:, 0]), head=None, montage=montage)
        assert np.linalg.norm(result.positions("mni") - INSIDE[0]) < 0.001


def test_meg_with_eeg_keeps_its_sphere():
    result = locate(evoked(make_info(("mag", "eeg"), every=3)), head=None, channels=["meg", "eeg"])
    assert (result.run["head_model"]["kind"], result.run["head_model"]["meg"]) == (
        "template",
        "sphere",
    )
    assert off(result, LEFT) < 3


def test_a_subject_lends_its_bem_and_is_coregistered(coarse, tmp_path):
    folder, turn = tmp_path / "s", np.eye(4)
    turn[:3, :3], turn[:3, 3] = Rotation.from_rotvec([0.1, 0, 0.2]).as_matrix(), [0.004, 0.01, 0]
    for part in ("bem", "mri/transforms"):
        (folder / part).mkdir(parents=True)
    own = [Surface(transform(turn, s.vertices), s.triangles) for s in coarse]
    for name, surface in zip(("inner_skull", "outer_skull", "outer_skin"), own, strict=True):
        mne.write_surface(
            folder / "bem" / f"{name}.surf", surface.vertices * 1e3, surface.triangles
        )
    affine = np.array([[-8, 0, 0, 128], [0, 0, 8, -128], [0, -8, 0, 128], [0, 0, 0, 1.0]])
    nibabel.MGHImage(np.ones((32, 32, 32), np.uint8), affine).to_filename(folder / "mri" / "T1.mgz")
    rows = "\n".join(" ".join(map(str, row * [1, 1, 1, 1e3])) for row in np.linalg.inv(turn)[:3])
    (folder / "mri/transforms/talairach.xfm").write_text(
        f"MNI Transform File\nLinear_Transform =\n{rows};\n"
    )
    info, to_head = person(moved(), coarse[2]), moved() @ np.linalg.inv(turn)
    gain = mne_gain(info, mne_bem(*own), to_head, transform(turn, INSIDE))
    result = locate(planted(info, 1e-8 * gain[0, 1]), head=None, subject="s", subjects_dir=tmp_path)
    head = result.run["head_model"]
    assert head["kind"] == "subject" and head["residual_mm"] < 2
    # The meshes are coarse: with four times the vertices it is 0.5 mm.
    assert np.linalg.norm(result.positions("mni") - INSIDE[0]) < 0.0035


def test_a_table_keeps_its_slope_at_its_edge():
    points = lattice_points(np.array([[0.0] * 3, [0.02] * 3]), 0.005)
    table = Table.build(points, (points + 1)[:, :, None] * np.eye(3), np.eye(3), 3)
    beyond = table.confine(np.array([[0.03, 0.0112, -0.002]]))
    np.testing.assert_allclose(beyond, [[0.0225, 0.0112, -0.002]], atol=1e-5)
    np.testing.assert_allclose(np.diag(table.gain(beyond)[1][0]), beyond[0] + 1, rtol=1e-12)


def test_a_damaged_or_unwritable_cache_only_costs_time(tmp_path, monkeypatch):
    calls = []

    def get():
        return cached("a", lambda: calls.append(1) or {"x": np.arange(500.0)})["x"].sum()

    monkeypatch.setenv("QUIETFIELD_CACHE", str(tmp_path))
    assert (get(), get(), len(calls)) == (124_750, 124_750, 1)
    content = bytearray((tmp_path / "a.npz").read_bytes())
    content[2000] ^= 1
    (tmp_path / "a.npz").write_bytes(content)
    assert (get(), get(), len(calls)) == (124_750, 124_750, 2)
    monkeypatch.setenv("QUIETFIELD_CACHE", str(tmp_path / "a.npz" / "no folder"))
    assert (get(), len(calls)) == (124_750, 3)
