"""Noise of the brain, of the room and of the sensors, and the papers' measures of SNR."""

from collections.abc import Sequence

import mne
import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import InputError, require_choice
from quietfield.head.meg import MU0_OVER_4PI
from quietfield.prepare.heads.choice import HeadLike
from quietfield.simulate.arrays import SensorArray, array_of
from quietfield.simulate.sources import Dipole, field

SENSOR_LEVELS = {"mag": 20e-15, "grad": 4e-13, "eeg": 0.5e-6}


def brain_noise(
    sensors: mne.Info | SensorArray,
    n_times: int,
    head: HeadLike = None,
    *,
    moment: float = 5e-9,
    n_dipoles: int = 200,
    seed: int = 0,
) -> Array:
    """Background brain activity, as (channels, times), correlated in space and in time.

    It comes from `n_dipoles` random dipoles throughout the brain. Each has a 1/f spectrum with an
    alpha peak of random size. `moment` is their typical root mean square, in A·m.
    """
    array, rng = array_of(sensors, head), np.random.default_rng(seed)
    grid = array._head.grid(0.008)
    frequencies = np.fft.rfftfreq(n_times, 1 / array.info["sfreq"])
    alpha = rng.exponential(0.3, (n_dipoles, 1)) * np.exp(-0.5 * ((frequencies - 10) / 1.5) ** 2)
    shape = np.sqrt(1 / (2 + frequencies) / (1 + (frequencies / 40) ** 2) + alpha)
    courses = np.fft.irfft(np.fft.rfft(rng.standard_normal((n_dipoles, n_times))) * shape, n_times)
    courses *= moment * rng.lognormal(-0.25, 0.5, (n_dipoles, 1)) / np.sqrt(np.mean(courses**2))
    places, directions = (
        grid[rng.integers(len(grid), size=n_dipoles)],
        rng.standard_normal((n_dipoles, 3)),
    )
    return field(array, list(map(Dipole.fixed, places, directions, courses)))


def external_noise(
    sensors: mne.Info | SensorArray, dipoles: Sequence[Dipole], head: HeadLike = None
) -> Array:
    """The field (channels, times) of magnetic dipoles in the room, with moments in A·m²."""
    array = array_of(sensors, head)
    coils, mixing = array._coils
    if not coils:
        raise InputError(
            "Magnetic dipoles need MEG coils. Give an Info with MEG channels, and no forward model."
        )
    total = np.zeros(())
    for dipole in dipoles:
        gain = []
        for coil in coils:
            apart = coil.points - dipole.position
            distance = np.linalg.norm(apart, axis=1, keepdims=True)
            along = np.sum(apart * coil.normals, axis=1, keepdims=True)
            gain.append(
                coil.weights @ ((3 * along * apart / distance**2 - coil.normals) / distance**3)
            )
        total = total + MU0_OVER_4PI * mixing @ np.array(gain) @ dipole.moment
    return array._spread(total)


def sensor_noise(
    sensors: mne.Info | SensorArray, n_times: int, *, scale: float = 1.0, seed: int = 0
) -> Array:
    """White noise: `scale` times 20 fT, 4 fT/cm or 0.5 µV, by the type of each channel."""
    info = sensors.info if isinstance(sensors, SensorArray) else sensors
    levels = np.array([SENSOR_LEVELS.get(kind, 0.0) for kind in info.get_channel_types()])
    return np.asarray(
        scale
        * levels[:, None]
        * np.random.default_rng(seed).standard_normal((len(levels), n_times))
    )


def snr(signal: Array, noise: Array, kind: str = "amplitude") -> float:
    """The signal-to-noise ratio over all channels and times.

    `amplitude` is the ratio of Frobenius norms (Sekihara 1997; Jun 2006, eq. 17), `variance`
    its square (Van Veen 1997), and `db` that in decibels (Niijima and Ueno).
    """
    require_choice("kind", kind, ("amplitude", "variance", "db"))
    power = np.mean(signal**2) / np.mean(noise**2)
    return float({"amplitude": np.sqrt(power), "variance": power, "db": 10 * np.log10(power)}[kind])
