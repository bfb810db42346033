from functools import cache

import mne
import numpy as np
import pytest
from scipy.special import eval_legendre, lpmv
from support import (
    CENTER,
    LEFT,
    RIGHT,
    evoked,
    locate,
    make_info,
    mne_forward,
    off,
    pulse,
    real,
    sphere,
    tangent,
)

import quietfield as qf
from quietfield.head.eeg import CONDUCTIVITIES, RELATIVE_RADII, fit_berg
from quietfield.head.grid import find_lattice, peaks
from quietfield.head.model import Field
from quietfield.head.sphere import Sphere
from quietfield.prepare.sensors.coils import read_coils
from quietfield.read.formats import read_recording
from quietfield.simulate import paper_array

POINTS = np.array([LEFT, RIGHT, [0.001, 0.002, 0.05], [0, 0, 0.1]])


def xyz_gain(head, points):
    axes, gain = Field.of(head).at(points)
    return (axes.swapaxes(1, 2) @ gain).reshape(-1, gain.shape[2]).T


@pytest.mark.parametrize(
    ("name", "grade"),
    [
        (None, None),
        ("vectorview/audvis_raw.fif", None),
        ("ctf/testdata_ctf_short_discontinuous.ds", 0),
        ("ctf/testdata_ctf_short_discontinuous.ds", 3),
        ("other-meg/Example_PQA160C_1001-export_anonymyze.con", None),
        ("other-meg/bti", None),
    ],
)
def test_meg_sphere_equals_mne(name, grade):
    info = make_info(("mag", "grad"))
    if name:
        raw = read_recording(real(name))
        info = (raw.apply_gradient_compensation(grade) if grade else raw).info
    theirs = mne_forward(
        info, POINTS, mne.make_sphere_model(CENTER, None), eeg=False, ignore_ref=not grade
    )["sol"]
    coils, mixing = read_coils(info, theirs["row_names"])
    ours = xyz_gain(Sphere.build(CENTER, 0.08, coils, mixing=mixing), POINTS)
    assert (
        np.abs(ours - theirs["data"]).max(axis=1) / np.abs(theirs["data"]).max(axis=1)
    ).max() < 1e-9


@pytest.mark.parametrize(
    ("name", "points"), [(None, 4), ("ctf/testdata_ctf_short_discontinuous.ds", 14)]
)
def test_flat_coils_get_four_points_in_a_scan_and_keep_their_field(name, points):
    info = read_recording(real(name)).info if name else make_info(("mag", "grad"))
    names = [info["ch_names"][row] for row in mne.pick_types(info, meg=True, ref_meg=False)]
    coils, mixing = read_coils(info, names)
    head = Sphere.build(CENTER, 0.08, coils, mixing=mixing)
    quick, exact = xyz_gain(head.quick, POINTS), xyz_gain(head, POINTS)
    assert len(head.quick.sensors.coils) == points
    assert np.linalg.norm(quick - exact) < 1e-3 * np.linalg.norm(exact)


def legendre_series(electrodes, depth, moment, radii, sigmas):
    """A dipole on the z axis in shells of outer radius 1, by solving the boundary conditions."""
    cosine, azimuth = electrodes[:, 2], np.arctan2(electrodes[:, 1], electrodes[:, 0])
    total, shells = 0.0, len(radii)
    for n in range(1, 150):
        matrix, right = np.zeros((2 * shells, 2 * shells)), np.zeros(2 * shells)
        for k, r in enumerate(radii[:-1]):
            matrix[2 * k, 2 * k : 2 * k + 4] = np.array([1, 1, -1, -1]) * [
                r**n,
                r ** (-n - 1),
                r**n,
                r ** (-n - 1),
            ]
            slopes = np.array([n * r**n, -(n + 1) * r ** (-n - 1)])
            matrix[2 * k + 1, 2 * k : 2 * k + 4] = [
                *(sigmas[k] * slopes),
                *(-sigmas[k + 1] * slopes),
            ]
        matrix[-2, -2:], matrix[-1, 1], right[-1] = (n, -(n + 1)), 1, 1
        surface = np.linalg.solve(matrix, right)[-2:].sum()
        across = -lpmv(1, n, cosine) * (moment[0] * np.cos(azimuth) + moment[1] * np.sin(azimuth))
        total = total + surface * depth ** (n - 1) * (
            n * moment[2] * eval_legendre(n, cosine) + across
        )
    return total / (4 * np.pi * sigmas[0])


@pytest.mark.parametrize("depth", [0.0, 0.4, 0.75, 0.86])
@pytest.mark.parametrize(
    "shells", [(RELATIVE_RADII, CONDUCTIVITIES), ((0.879, 0.915, 1), (0.33, 0.004125, 0.33))]
)
def test_eeg_sphere_equals_the_legendre_series(depth, shells):
    electrodes = np.random.default_rng(0).standard_normal((300, 3))
    electrodes /= np.linalg.norm(electrodes, axis=1, keepdims=True)
    head = Sphere.build(np.zeros(3), 0.08, (), 0.09 * electrodes, fit_berg(*shells))
    for moment, ours in zip(
        np.eye(3), xyz_gain(head, np.array([[0, 0, 0.09 * depth]])).T, strict=True
    ):
        series = legendre_series(electrodes, depth, moment, *shells) / 0.09**2
        assert np.linalg.norm(ours - series) < 0.005 * np.linalg.norm(series)


def test_half_space_is_biot_and_savart_along_z():
    head, point = paper_array("plane-36")._head, np.array([[0.01, -0.02, 0.0]])
    apart = head.magnetometers - point
    expected = [
        1e-7 * np.cross(q, apart)[:, 2] / np.linalg.norm(apart, axis=1) ** 3 for q in np.eye(3)
    ]
    np.testing.assert_allclose(xyz_gain(head, point).T, expected, atol=1e-20)


@pytest.mark.parametrize("kinds", [("mag",), ("grad",), ("eeg",), ("mag", "eeg")])
@pytest.mark.parametrize("method", ["music", "rap-music", "trap-music"])
def test_a_dipole_between_grid_points_comes_back(kinds, method):
    result = locate(evoked(make_info(kinds), level=1e-4), method, channels=kinds, n_sources=None)
    (source,) = result.sources
    assert off(result) < 0.1
    assert source.orientation @ tangent(LEFT) > 0.9999
    np.testing.assert_allclose(source.moment, 50e-9 * pulse()[100:], atol=0.5e-9)


@cache
def table_of_mne(scattered):
    rng = np.random.default_rng(0)
    scatter = np.vstack([LEFT, CENTER + rng.uniform(-0.04, 0.04, (300, 3)) + [0, 0, 0.008]])
    return mne_forward(make_info(), scatter if scattered else None, spacing=8.0)


@pytest.mark.parametrize(
    "method",
    ["rap-music", "dipole-fit", "bayes", "lcmv", "minimum-norm", "moving-dipole", "ufo-music"],
)
@pytest.mark.parametrize("kind", ["volume", "arrays", "free", "fixed"])
def test_every_method_works_on_every_table(kind, method):
    data, head = evoked(), table_of_mne(scattered=kind in ("free", "fixed"))
    if kind == "arrays":
        head = qf.LeadField(
            head["sol"]["data"][::-1], head["source_rr"], head["sol"]["row_names"][::-1]
        )
    if kind == "fixed":
        head = mne.convert_forward_solution(head, force_fixed=True)
    result = locate(data, method, head=head)
    assert off(result) < (1.5 if kind in ("volume", "arrays") else 1e-3)
    assert result.sources[0].amplitude == pytest.approx(50e-9, rel=0.06)


def test_a_turned_and_shuffled_grid_is_found_and_a_shell_is_not():
    grid = Sphere.build(CENTER, 0.06).grid(0.01)
    turned = np.random.default_rng(0).permutation(grid) @ mne.transforms.rotation3d(0.3, 0.2, 1).T
    assert np.sum(find_lattice(turned).nodes >= 0) == len(grid)
    outward = np.random.default_rng(0).standard_normal((500, 3))
    assert find_lattice(0.07 * outward / np.linalg.norm(outward, axis=1)[:, None]) is None


def test_peaks_are_local_maxima_in_order():
    line = np.outer(np.arange(100.0), [1, 0, 0])
    values = np.exp(-((line[:, 0] - 20) ** 2) / 50) + 0.3 * np.exp(-((line[:, 0] - 70) ** 2) / 50)
    assert peaks(line, values, 3, 1.5) == [20, 70]


def test_a_lead_field_of_the_wrong_shape_is_refused():
    with pytest.raises(qf.InputError, match="2 × 6"):
        qf.LeadField(np.ones((6, 2)), POINTS[:2], ["a", "b"])
    with pytest.raises(qf.InputError, match="not float"):
        locate(evoked(), head=0.09)
    assert locate(evoked(), head=sphere()).run["head_model"]["radius_mm"] == pytest.approx(90)


@pytest.mark.parametrize("method", ["rap-music", "lcmv", "minimum-norm"])
def test_a_scan_in_single_precision_gives_what_double_does(method, monkeypatch):
    double = locate(evoked(), method)
    monkeypatch.setattr("quietfield.head.model.LARGE_SCAN", 0)
    single = locate(evoked(), method)
    apart = np.abs(single.map.values - double.map.values).max()
    assert 0 < apart < 1e-2 * double.map.values.max() and off(single, double) < 0.05
