"""Sensors with a head under them: the papers' arrays, and any MNE Info."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import mne
import numpy as np

from quietfield.base.arrays import Array, unit
from quietfield.base.errors import require_choice
from quietfield.head.eeg import fit_berg
from quietfield.head.half_space import HalfSpace
from quietfield.head.meg import Coil
from quietfield.head.model import Field, HeadModel
from quietfield.head.sphere import Sphere
from quietfield.head.table import LeadField
from quietfield.prepare.heads import forward
from quietfield.prepare.heads.choice import HeadLike, is_tabulated, place_head
from quietfield.prepare.options import Options
from quietfield.prepare.sensors import channels as chs
from quietfield.prepare.sensors.coils import read_coils
from quietfield.prepare.sensors.electrodes import is_tied, locate, own_positions
from quietfield.read.labels import electrode
from quietfield.read.types import MontageLike, Trans

_MONTAGES = {
    "eeg-32": "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T3 C3 Cz C4 T4 CP5 CP1 CP2 CP6 T5 P3 "
    "Pz P4 T6 PO3 PO4 O1 Oz O2",
    "eeg-frontal": "Fp1 Fp2 AF3 AF4 AFz AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 "
    "FC6 FT8 T9 T3 C5 C3 C1 Cz",
}


@dataclass(frozen=True, eq=False)
class SensorArray:
    """Sensors with a head model. Simulated fields have one row for each channel of `info`.

    To localize a field on a paper's array, wrap it with `evoked` and pass `head=lead_field()`.
    """

    info: mne.Info
    _head: HeadModel = field(repr=False)
    _rows: Array = field(repr=False)  # the rows of `info` that the head model's channels have
    # The coils, and their mixing into channels.
    _coils: tuple[Sequence[Coil], Array] = field(repr=False)

    def lead_field(self, spacing: float = 0.005) -> LeadField:
        """The array's lead field on a grid with that spacing, in metres."""
        points = self._head.grid(spacing)
        gain = Field.of(self._head).scan(points, lambda axes, gain: axes.swapaxes(1, 2) @ gain)
        names = [self.info["ch_names"][row] for row in self._rows]
        return LeadField(gain.reshape(-1, len(names)).T, points, names)

    def evoked(self, data: Array, tmin: float = 0.0) -> mne.EvokedArray:
        """Wrap `data` (channels, times) as an MNE Evoked that starts at `tmin` seconds."""
        return mne.EvokedArray(data, self.info, tmin, nave=1, verbose="error")

    def _spread(self, values: Array) -> Array:
        """Values on the head model's channels, in their rows of `info`."""
        full = np.zeros((len(self.info["chs"]), values.shape[1]))
        full[self._rows] = values
        return full


def array_of(
    sensors: mne.Info | SensorArray,
    head: HeadLike = None,
    trans: Trans = None,
    montage: MontageLike = None,
) -> SensorArray:
    """The array of an Info: all its MEG channels, and the EEG channels that can be placed."""
    if isinstance(sensors, SensorArray):
        return sensors
    info, kinds = sensors, dict(zip(sensors["ch_names"], sensors.get_channel_types(), strict=True))
    meg = [name for name, kind in kinds.items() if kind in ("mag", "grad")]
    eeg = [name for name, kind in kinds.items() if kind == "eeg"]
    electrodes = None
    if is_tabulated(head):
        names = forward.covered(head, info, meg + eeg)
    else:
        if eeg and (not meg or montage is not None or len(own_positions(info)) >= 16):
            electrodes = locate(info, eeg, montage, is_tied(head, trans))
        names = meg + ([] if electrodes is None else list(electrodes.places))
    options = Options(window=(None, None), head=head, trans=trans, exact_head=True)
    model = place_head(options, info, names, electrodes)[0].model
    coils, mixing = read_coils(info, [] if is_tabulated(head) else meg)
    mixing = np.vstack([mixing, np.zeros((len(names) - len(mixing), len(coils)))])
    return SensorArray(info, model, chs.rows_of(info, names), (coils, mixing))


def paper_array(name: str, sfreq: float = 1000.0) -> SensorArray:
    """The sensor array of a published paper. docs/papers.md gives any size that a paper omits.

    `magnes-37` is a cap of axial gradiometers (Sekihara 1997), and `hexagon-37` a plane of them
    (Sekihara 1994); both have the origin at the middle coil. `plane-36` is 6 × 6 magnetometers over
    a half-space (Niijima and Ueno). `eeg-32` and `eeg-frontal` lie on three shells about the origin
    (Van Veen 1997), with x to the right and y forward, and the reference at infinity.
    """
    require_choice("array", name, ("magnes-37", "hexagon-37", "plane-36", *_MONTAGES))
    up = np.array([0.0, 0, 1])
    head: HeadModel
    coils: list[Coil] = []
    if name in _MONTAGES:
        names, radii = _MONTAGES[name].split(), (0.0725, 0.0755, 0.0825)
        known = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
        places = {electrode(label): place for label, place in known.items()}
        electrodes = radii[-1] * unit(np.array([places[electrode(label)] for label in names]))
        head = Sphere.build(
            np.zeros(3), radii[0], (), electrodes, fit_berg(radii, (0.33, 0.33 * 0.0125, 0.33))
        )
    elif name == "plane-36":
        side = np.linspace(-0.04, 0.04, 6)
        coils = [Coil(np.array([[x, y, 0.03]]), up[None], np.ones(1)) for x in side for y in side]
        head = HalfSpace(
            np.vstack([coil.points for coil in coils]),
            np.array([-0.1, -0.1, 0]),
            np.array([0.1, 0.1, 0]),
        )
    elif name == "hexagon-37":
        coils = [_gradiometer(place, up, 0.071) for place in _hexagon(0.027)]
        head = Sphere.build(-0.15 * up, 0.14, coils)
    else:
        flat = _hexagon(0.022)
        angle = np.linalg.norm(flat, axis=1, keepdims=True) / 0.122
        outward = unit(flat) * np.sin(angle) + up * np.cos(angle)
        coils = [_gradiometer(0.122 * (normal - up), normal, 0.05) for normal in outward]
        head = Sphere.build(-0.122 * up, 0.1, coils)
    info = mne.create_info(
        [f"MEG {n + 1:02}" for n in range(len(coils))] if coils else names,
        sfreq,
        "mag" if coils else "eeg",
    )
    return SensorArray(
        info, head, np.arange(len(info["chs"])), (coils, np.eye(len(info["chs"]), len(coils)))
    )


def _hexagon(pitch: float) -> Array:
    cells = [(a, b) for a in range(-3, 4) for b in range(-3, 4) if abs(a + b) <= 3]
    return np.array([[pitch * (a + b / 2), pitch * b * np.sqrt(3) / 2, 0] for a, b in cells])


def _gradiometer(place: Array, normal: Array, baseline: float) -> Coil:
    return Coil(
        np.array([place, place + baseline * normal]),
        np.array([normal, normal]),
        np.array([1.0, -1]),
    )
