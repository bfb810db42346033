"""The potential of a dipole in concentric shells, by Berg's approximation.

The shells act like a few dipoles in a uniform sphere, at fractions μ of the true
eccentricity and with weights λ.
"""

import math
from collections.abc import Sequence

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import jitable

# Brain, cerebrospinal fluid, skull and scalp, as in MNE's default sphere.
RELATIVE_RADII = (0.90, 0.92, 0.97, 1.0)
CONDUCTIVITIES = (0.33, 1.0, 0.004, 0.33)


def shell_factors(radii: Sequence[float], conductivities: Sequence[float], terms: int) -> Array:
    """Each Legendre term of the shells over that of a uniform sphere of 1 S/m.

    In each shell the term is a·rⁿ + b·r⁻ⁿ⁻¹. Start from no current through the scalp, and
    carry the potential and the radial current inward to the part that the dipole sets.
    """
    n = np.arange(1.0, terms + 1)
    rising, falling = (n + 1) / (2 * n + 1), n / (2 * n + 1)
    for outer in range(len(radii) - 1, 0, -1):
        ratio = radii[outer - 1] / radii[outer]
        rising = rising * ratio ** (2 * n + 1)  # both parts share a factor that cancels
        potential = rising + falling
        slope = (n * rising - (n + 1) * falling) * conductivities[outer] / conductivities[outer - 1]
        rising = ((n + 1) * potential + slope) / (2 * n + 1)
        falling = potential - rising
    return np.asarray(n / (2 * n + 1) / falling / conductivities[0])


def fit_berg(
    radii: Sequence[float] = RELATIVE_RADII, conductivities: Sequence[float] = CONDUCTIVITIES
) -> Array:
    """Rows μ and λ, with Σ λ μⁿ⁻¹ fitted to the shell factors. Fixed μ make the fit linear."""
    mu = np.array([0.0, 0.35, 0.6, 0.8, 0.92, 0.99])
    powers = np.arange(100)
    weight = (radii[0] / radii[-1]) ** powers
    factors = shell_factors(radii, conductivities, len(powers))
    design = mu ** powers[:, None] * weight[:, None]
    return np.array([mu, np.linalg.lstsq(design, factors * weight)[0]])


@jitable
def electric_potential(
    electrodes: Array, berg: Array, source: Array, axes: Array, work: Array, out: Array
) -> None:
    """Fill the last columns of `out[k]` with the potential of a unit dipole along `axes[k]`.

    `electrodes` has rows x, y, z and radius, from the centre. `work` is (3, electrodes).
    """
    count = electrodes.shape[1]
    for c in range(count):
        work[0, c] = work[1, c] = work[2, c] = 0.0
    for term in range(berg.shape[1]):
        mu, weight = berg[0, term], berg[1, term] / (4.0 * np.pi)
        x, y, z = mu * source[0], mu * source[1], mu * source[2]
        for c in range(count):
            rx, ry, rz, r = electrodes[0, c], electrodes[1, c], electrodes[2, c], electrodes[3, c]
            ax, ay, az = rx - x, ry - y, rz - z
            a = math.sqrt(ax * ax + ay * ay + az * az)
            boundary = weight / (r * a * (r * a + ax * rx + ay * ry + az * rz))
            along_a = 2.0 * weight / (a * a * a) + boundary * r
            work[0, c] += along_a * ax + boundary * a * rx
            work[1, c] += along_a * ay + boundary * a * ry
            work[2, c] += along_a * az + boundary * a * rz
    for k in range(len(axes)):
        for c in range(count):
            value = axes[k, 0] * work[0, c] + axes[k, 1] * work[1, c] + axes[k, 2] * work[2, c]
            out[k, out.shape[1] - count + c] = value
