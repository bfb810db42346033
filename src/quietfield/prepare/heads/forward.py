"""Lead field tables from MNE's forward solutions and BEMs, and from the user's arrays."""

from collections.abc import Sequence

import mne
import numpy as np

from quietfield.base.arrays import Array, transform
from quietfield.base.errors import InputError, listing, log, option
from quietfield.base.limits import require_memory
from quietfield.core.reuse import reused
from quietfield.core.warning import warn
from quietfield.head.surfaces import Surface
from quietfield.head.table import LeadField
from quietfield.prepare.sensors.channels import compensation_grade, require_enough, shared, types_of
from quietfield.prepare.sensors.coils import read_coils
from quietfield.prepare.sensors.electrodes import Electrodes
from quietfield.read.files import quiet_mne
from quietfield.read.labels import bipolar_pairs, match

# Points, values (points, 3, sensors), mixing (channels, sensors) and MNE's vertex numbers.
Tabulated = tuple[Array, Array, Array, list[Array]]
OFF_SCALP = 0.012
MOVED = 0.005  # metres, beyond which a sensor counts as moved


def _row_names(head: LeadField | mne.Forward) -> list[str]:
    return list(head.ch_names if isinstance(head, LeadField) else head["sol"]["row_names"])


def _terms(
    head: LeadField | mne.Forward, info: mne.Info, names: Sequence[str]
) -> dict[str, list[int]]:
    """Each channel's row in the table, or the rows of its anode and its cathode."""
    rows = _row_names(head)
    eeg = [name for name, kind in zip(names, types_of(info, names), strict=True) if kind == "eeg"]
    terms = {name: [row] for name, row in match(names, rows).items()}
    for name, pair in bipolar_pairs(info, eeg).items():
        if not (name in terms and isinstance(head, LeadField)):
            terms.pop(name, None)  # MNE computes a bipolar channel as its anode alone
            if len(found := match(pair, rows)) == 2:
                terms[name] = [found[key] for key in pair]
    return terms


def is_on_mesh(head: object) -> bool:
    """Whether it is a forward solution on both hemispheres' surfaces."""
    if not isinstance(head, mne.Forward) or head["src"].kind != "surface":
        return False
    return len(head["src"]) == 2 and all(s["tris"] is not None and s["nuse"] for s in head["src"])


def covered(head: LeadField | mne.Forward, info: mne.Info, names: Sequence[str]) -> list[str]:
    """The channels that the table has good lead fields for."""
    terms = _terms(head, info, names)
    rows = _row_names(head)
    bads = set() if isinstance(head, LeadField) else set(head["info"]["bads"])
    good = [name for name, own in terms.items() if not bads & {rows[row] for row in own}]
    require_enough(
        good, f"of the data ({listing(names, 3)}) are in the lead field ({listing(rows, 3)})"
    )
    return shared(names, good, [], "the lead field")


def tabulated(
    head: LeadField | mne.Forward, info: mne.Info, names: Sequence[str]
) -> tuple[str, Tabulated]:
    terms = _terms(head, info, names)
    used = {row: column for column, row in enumerate(sorted({r for n in names for r in terms[n]}))}
    mixing = np.zeros((len(names), len(used)))
    for channel, name in enumerate(names):
        mixing[channel, [used[row] for row in terms[name]]] = (1, -1)[: len(terms[name])]
    if isinstance(head, LeadField):
        values = head.gain[list(used)].T.reshape(len(head.positions), 3, -1)
        return "lead field", (head.positions, values, mixing, [])
    if np.any(types_of(info, names) != "eeg"):
        _check_forward(head, info)
    _check_sensors(head["info"], info, [name for name in names if len(terms[name]) == 1])
    points, values = unpack(head, list(used))
    return "forward solution", (points, values, mixing, [space["vertno"] for space in head["src"]])


def _check_forward(solution: mne.Forward, info: mne.Info) -> None:
    ours, theirs = compensation_grade(info), compensation_grade(solution["info"])
    if ours != theirs:
        raise InputError(
            f"The data are at CTF compensation grade {ours}, and the forward solution at grade "
            f"{theirs}. Compute it again from these data, or change their grade."
        )
    here, there = info["dev_head_t"], solution["info"]["dev_head_t"]
    if (
        here is not None
        and there is not None
        and not np.allclose(here["trans"], there["trans"], atol=3e-3)
    ):
        warn("forward_other_head_position")


def _check_sensors(theirs: mne.Info, ours: mne.Info, names: Sequence[str]) -> None:
    """Warn if the forward model has the same sensors in other positions or directions."""
    rows = [match(names, each["ch_names"]) for each in (theirs, ours)]
    there, here = (
        np.array([each["chs"][own[n]]["loc"] for n in names if n in rows[0]]).reshape(-1, 12)
        for each, own in zip((theirs, ours), rows, strict=True)
    )
    known = np.isfinite(here[:, :3] + there[:, :3]).all(axis=1) & here[:, :3].any(axis=1)
    apart = np.linalg.norm(here[known, :3] - there[known, :3], axis=1)
    is_coil = types_of(ours, [n for n in names if n in rows[0]])[known] != "eeg"
    turned = is_coil & (np.linalg.norm(here[known, 9:] - there[known, 9:], axis=1) > 0.2)
    if (moved := (apart > MOVED) | turned).any():
        warn(
            "forward_other_sensors",
            count=moved.sum(),
            total=len(apart),
            distance_mm=apart.max() * 1e3,
        )


def unpack(solution: mne.Forward, rows: Sequence[int]) -> tuple[Array, Array]:
    """Points and x, y and z columns in the head frame, whatever directions the columns have."""
    points = np.asarray(solution["source_rr"], dtype=float)
    directions = np.asarray(solution["source_nn"], dtype=float).reshape(len(points), -1, 3)
    if solution["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_MRI:
        to_head = solution["mri_head_t"]["trans"]
        points, directions = transform(to_head, points), directions @ to_head[:3, :3].T
    gain = solution["sol"]["data"][list(rows)]
    if not np.isfinite(gain).all():
        raise InputError(
            "The forward solution holds NaN. Leave out the source points at which it does."
        )
    return points, directions.swapaxes(1, 2) @ gain.T.reshape(len(points), -1, len(rows))


def joined(is_eeg: Array, from_coils: Array, from_electrodes: Array) -> Array:
    """The mixing matrix (channels, sensors), with the coils first and then the electrodes."""
    n_coils = from_coils.shape[1]
    mixing = np.zeros((len(is_eeg), n_coils + from_electrodes.shape[1]))
    mixing[~is_eeg, :n_coils], mixing[is_eeg, n_coils:] = from_coils, from_electrodes
    return mixing


def require_on_scalp(scalp: Surface, electrodes: Array, whose: str) -> None:
    """Warn if electrodes are far from the scalp, since a BEM projects them onto it regardless."""
    # Those on the face and the neck may lie below where a BEM ends.
    off = float(np.quantile(np.abs(scalp.heights(electrodes)), 0.7))
    if off > OFF_SCALP:
        warn("electrodes_off_scalp", distance_mm=off * 1e3, head=whose)


def from_bem(
    bem: mne.bem.ConductorModel,
    info: mne.Info,
    names: Sequence[str],
    electrodes: Electrodes | None,
    head_to_mri: Array | None,
    spacing: float,
) -> Tabulated:
    """The lead field of the user's BEM, which MNE computes on a grid inside the inner skull."""
    is_eeg = types_of(info, names) == "eeg"
    meg = [name for name, eeg in zip(names, is_eeg, strict=True) if not eeg]
    if head_to_mri is None:
        raise InputError(f"A BEM needs its head-to-MRI transform. Give {option('trans')}.")
    if is_eeg.any() and len(bem["surfs"]) < 3:
        raise InputError(
            "A one-layer BEM has no skull or scalp, so it cannot be used for EEG. Give a BEM with "
            "three layers."
        )
    coils = read_coils(info, meg)  # its errors name the channel
    box = np.ptp(bem["surfs"][-1]["rr"], axis=0).prod()
    require_memory(
        box / spacing**3 * 3 * len(names), "The BEM's lead field", "Choose a wider spacing."
    )

    places, from_electrodes = np.zeros((0, 3)), np.zeros((0, 0))
    if electrodes is not None and is_eeg.any():
        places, from_electrodes = electrodes.layout([n for n in names if n not in meg])
        scalp = Surface(bem["surfs"][0]["rr"], bem["surfs"][0]["tris"])
        require_on_scalp(scalp, transform(head_to_mri, places), "the BEM")
    surfaces = [(each["rr"], each["tris"], each.get("sigma")) for each in bem["surfs"]]
    head = surfaces, bem.get("solution"), bem.get("source_mult"), bem.get("field_mult")
    points, values = reused(
        "BEM's lead field",
        (head, bem.get("solver"), coils, places, head_to_mri, spacing),
        lambda: _solved_by_mne(bem, info, meg, places, head_to_mri, spacing),
        at_once=True,
    )
    return points, values, joined(is_eeg, np.eye(len(meg)), from_electrodes), []


def _solved_by_mne(
    bem: mne.bem.ConductorModel,
    info: mne.Info,
    meg: list[str],
    electrodes: Array,
    head_to_mri: Array,
    spacing: float,
) -> tuple[Array, Array]:
    """The grid's points, and the lead field (points, 3, sensors) of the coils and electrodes."""
    log.info("Computing the BEM's lead field")
    parts = []
    with quiet_mne():
        space = mne.setup_volume_source_space(pos=spacing * 1e3, bem=bem, mindist=2.5)
        if meg:
            parts.append((info, meg, {"eeg": False, "ignore_ref": not compensation_grade(info)}))
        if len(electrodes):
            labels = [f"E{index}" for index in range(len(electrodes))]
            montage = mne.channels.make_dig_montage(
                dict(zip(labels, electrodes, strict=True)), coord_frame="head"
            )
            parts.append(
                (mne.create_info(labels, 1.0, "eeg").set_montage(montage), labels, {"meg": False})
            )
        trans = mne.transforms.Transform("head", "mri", head_to_mri)
        tables = []
        for sensors, wanted, options in parts:
            try:
                solution = mne.make_forward_solution(sensors, trans, space, bem, **options)
            except RuntimeError as error:
                raise InputError(
                    f"The BEM does not suit the sensors: {error} Check the transform."
                ) from error
            tables.append(unpack(solution, [solution["sol"]["row_names"].index(n) for n in wanted]))
    return tables[0][0], np.ascontiguousarray(np.concatenate([v for _, v in tables], axis=2))
