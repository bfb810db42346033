"""Recordings with a known truth. Their fields come from MNE, not from the code under test."""

import os
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import mne
import numpy as np
import pytest
from typer.testing import CliRunner

import quietfield as qf
from quietfield.anatomy import layers
from quietfield.cli import app
from quietfield.report.diagnostics.catalogue import WORDINGS

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("QUIETFIELD_DATA", ROOT.parent / "shared" / "data"))
CENTER = np.array([0.0, 0.0, 0.04])
LEFT, RIGHT = np.array([-0.0483, 0.0112, 0.0661]), np.array([0.0437, -0.0141, 0.0779])
EYES = np.array([[-0.032, 0.085, -0.005], [0.032, 0.085, -0.005]])
SFREQ, WINDOW = 250.0, (0.0, 0.196)
TIMES = np.arange(-100, 50) / SFREQ
LEVELS = {"mag": 2e-14, "grad": 4e-13, "eeg": 3e-7}
METHODS = (
    "bayes", "dipole-fit", "music", "rap-music", "trap-music", "ufo-music", "lcmv",
    "minimum-norm", "moving-dipole",
)  # fmt: skip

mne.set_log_level("ERROR")


def real(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} is not under QUIETFIELD_DATA ({DATA})")
    return DATA / name


@cache
def sphere():
    return mne.make_sphere_model(CENTER, 0.09)


def make_info(kinds=("mag",), every=1, sfreq=SFREQ):
    """Part of a Neuromag array, and 64 electrodes on the sphere."""
    return _info(tuple(kinds), every, sfreq).copy()


@cache
def _info(kinds, every, sfreq):
    canonical = mne.channels.read_meg_canonical_info("neuromag")
    coils = [
        c
        for i, (c, k) in enumerate(
            zip(canonical["chs"], canonical.get_channel_types(), strict=True)
        )
        if k in kinds and i // 3 % every == 0
    ]
    places = mne.channels.make_standard_montage("biosemi64", head_size=0.09).get_positions()[
        "ch_pos"
    ]
    places = {name: place + CENTER for name, place in places.items()}
    eeg = list(places) if "eeg" in kinds else []
    types = ["grad" if c["ch_name"][-1] != "1" else "mag" for c in coils] + ["eeg"] * len(eeg)
    info = mne.create_info([c["ch_name"] for c in coils] + eeg, sfreq, types)
    for ours, theirs in zip(info["chs"], coils, strict=False):
        ours.update(loc=theirs["loc"].copy(), coil_type=theirs["coil_type"])
    info["dev_head_t"] = mne.transforms.Transform(
        "meg", "head", mne.transforms.translation(0, 0, 0.045)
    )
    marks = {
        "lpa": [-0.08, 0, 0],
        "nasion": [0, 0.08, 0],
        "rpa": [0.08, 0, 0],
        "hsp": np.array(list(places.values())),
    }
    return info.set_montage(
        mne.channels.make_dig_montage({n: places[n] for n in eeg}, coord_frame="head", **marks)
    )


def mne_forward(info, points=None, head=None, spacing=12.0, **options):
    head = head or sphere()
    if points is None:
        space = mne.setup_volume_source_space(pos=spacing, sphere=head, exclude=10.0)
    else:
        points = np.atleast_2d(points)
        outward = points - head["r0"]
        normals = np.cross(outward, [0.3, 0.2, 1])
        space = mne.setup_volume_source_space(
            pos={"rr": points, "nn": normals / np.linalg.norm(normals, axis=1)[:, None]}
        )
    return mne.make_forward_solution(info, None, space, head, **options)


def tangent(point, center=CENTER):
    direction = np.cross(point - center, [0.3, 0.2, 1])
    return direction / np.linalg.norm(direction)


def pattern(info, point, head=None, **options):
    """The field of a tangential unit dipole, on all channels of `info`."""
    solution = mne_forward(info, point, head, **options)
    values = np.zeros(len(info["chs"]))
    rows = [info["ch_names"].index(name) for name in solution["sol"]["row_names"]]
    values[rows] = solution["sol"]["data"] @ tangent(point, (head or sphere())["r0"])
    return values


@cache
def _usual_pattern(*point):
    return pattern(make_info(), np.array(point))


def eye_field(info, moment):
    """Of two dipoles in an unbounded conductor."""
    places, _, _, normals = (
        np.array([c["loc"] for c in info["chs"]]).reshape(-1, 4, 3).swapaxes(0, 1)
    )
    if "eeg" not in info.get_channel_types():
        places = mne.transforms.apply_trans(info["dev_head_t"], places)
        moment = np.cross(normals, moment)
    apart = places - EYES[:, None]
    return np.sum(np.sum(apart * moment, axis=2) / np.linalg.norm(apart, axis=2) ** 3, axis=0)


def pulse(center=0.08, frequency=10.0, times=TIMES):
    """A peak of 1, and nothing before time 0."""
    return (
        np.exp(-0.5 * ((times - center) / 0.025) ** 2)
        * np.cos(2 * np.pi * frequency * (times - center))
        * (times >= 0)
    )


def noise(info, shape, seed=0):
    levels = np.array([LEVELS.get(kind, 0) for kind in info.get_channel_types()])
    return levels[:, None] * np.random.default_rng(seed).standard_normal(
        (*shape[:-1], len(levels), shape[-1])
    )


def evoked(info=None, points=(LEFT,), level=0.2, seed=0, courses=None):
    """50 nAm at each point, in white noise."""
    field = partial(pattern, info) if info else lambda point: _usual_pattern(*point)
    info = info or make_info()
    courses = (pulse(), pulse(0.12, 17)) if courses is None else courses
    signal = sum(50e-9 * np.outer(field(p), c) for p, c in zip(points, courses, strict=False))
    return mne.EvokedArray(
        signal + level * noise(info, (len(TIMES),), seed), info, TIMES[0], nave=1
    )


def noise_raw(info, n_times=2000, level=0.2, seed=1):
    return mne.io.RawArray(level * noise(info, (n_times,), seed), info)


def raw_with_events(info, count=12, points=(LEFT,), level=1.0, gap=200):
    """Events annotated `spike`, which take turns among the points."""
    data = level * noise(info, (gap * (count + 1),))
    patterns, onsets = [pattern(info, point) for point in points], gap * np.arange(1, count + 1)
    for index, onset in enumerate(onsets):
        data[:, onset : onset + 50] += 50e-9 * np.outer(
            patterns[index % len(points)], pulse()[100:]
        )
    return mne.io.RawArray(data, info).set_annotations(mne.Annotations(onsets / SFREQ, 0, "spike"))


def locate(data, method="rap-music", **options):
    options = {"head": sphere(), "n_sources": 1, "spacing": 0.01} | options
    return qf.localize(data, options.pop("window", WINDOW), method, **options)


def off(result, truth=LEFT):
    """The largest distance, in mm, from a true point to the nearest source."""
    truth = truth.positions() if isinstance(truth, qf.Result) else np.atleast_2d(truth)
    return 1e3 * np.linalg.norm(result.positions()[:, None] - truth, axis=2).min(axis=0).max()


def with_code(diagnostics, code, **values):
    """The values of each diagnostic or warning that has this code, and at least these values."""
    assert code in WORDINGS, f"{code} is no code"
    return [
        each.values
        for each in diagnostics
        if getattr(each, "code", None) == code and all(each.values[k] == values[k] for k in values)
    ]


def warned(result, code, **values):
    return bool(with_code(result.diagnostics, code, **values))


@contextmanager
def warns(code, **values):
    with pytest.warns(qf.QuietfieldWarning) as said:
        yield
    assert with_code([each.message for each in said], code, **values), [str(w) for w in said]


def command(*arguments):
    outcome = CliRunner().invoke(app, [str(each) for each in arguments])
    if outcome.exception is not None and not isinstance(outcome.exception, SystemExit):
        raise outcome.exception
    return outcome


def small_problem(n_times=40, seed=0, size=20e-9, points=(LEFT, RIGHT), courses=None, **options):
    """A problem on 34 magnetometers with coloured noise, its covariance, and MNE's lead field."""
    from quietfield.methods.problem import Problem
    from quietfield.simulate.arrays import array_of

    info, rng = make_info(every=3), np.random.default_rng(seed)
    root = 2e-14 * (np.eye(34) + 0.3 * rng.standard_normal((34, 34)))
    courses = rng.standard_normal((len(points), n_times)) if courses is None else courses
    data = root @ rng.standard_normal((34, n_times)) + sum(
        size * np.outer(pattern(info, p), c) for p, c in zip(points, courses, strict=True)
    )
    solution = mne_forward(info, spacing=20.0)
    model = qf.NoiseModel("spatial", np.linalg.inv(root))
    problem = Problem(
        data,
        np.arange(n_times) / SFREQ,
        array_of(info, sphere())._head,
        model,
        solution["source_rr"],
        **options,
    )
    gain = solution["sol"]["data"].T.reshape(-1, 3, 34).swapaxes(1, 2)
    tangents = np.linalg.svd(gain, full_matrices=False)[2][:, :2].swapaxes(1, 2)
    return problem, root @ root.T, gain, gain @ tangents


def dipole(position, orientation=(0, 1, 0), **parameters):
    """A source as the kernels of `bayes` read it."""
    from quietfield.model.source import new_sources

    source = new_sources(1)[0]
    source["position"] = position
    source["orientation"] = np.divide(orientation, np.linalg.norm(orientation))
    for name, value in ({"stop": 1, "strength": 1} | parameters).items():
        source[name] = value
    return source


def mne_bem(brain, skull, scalp):
    """MNE's solution for our surfaces and conductivities."""
    soft, ids = layers.SOFT_TISSUE, (4, 3, 1)  # FIF's numbers for scalp, skull and brain
    each = zip(ids, (soft, soft / layers.SKULL_RATIO, soft), (scalp, skull, brain), strict=True)
    frame = mne.io.constants.FIFF.FIFFV_COORD_MRI
    made = [
        {"id": kind, "sigma": sigma, "rr": s.vertices, "tris": s.triangles, "coord_frame": frame}
        for kind, sigma, s in each
    ]
    return mne.make_bem_solution(list(map(mne.surface.complete_surface_info, made)))
