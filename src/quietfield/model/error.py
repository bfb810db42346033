"""What a few sources in a model head leave of a real response, as more variance.

Each part grows with the signal's power p_j on the sensors along each mode j, or with their sum P:

    forward-model error:  τ² p_j (I / n + Q)        along the response's own time courses
    lagging error:        τ₀² f_j P LAG² Q          along other smooth courses, whose spectrum is f
    diffuse response:     min(c P, p_j) D           weak currents all over the cortex

c is such that the diffuse response has the power δ² P in all modes together.
I / n is an error on each of the n sensors. Q is the covariance of the change of a dipole's field
with its place, and D that of the fields of independent dipoles. All three have trace 1. The error
lags since the parts of an area do not fire at once. In a very dense array, what the amplifiers'
timing leaves would pass for a source, so the response's modes get a lagging error on each sensor.

The sizes τ and δ are inferred, and each pair of them is a `level`. τ starts at τ₀, which this kind
of head usually leaves, since the misfit of one real head is too far from Gaussian to show that it
is less. δ is 0 or else large: a small one would pass for any weak second source.
"""

from dataclasses import dataclass

import numpy as np

from quietfield.base.arrays import Array, gram, spectrum
from quietfield.model.modes import Modes
from quietfield.model.probes import Probes
from quietfield.noise.model import NoiseModel

ERROR_SIZES = np.sqrt(2) ** np.arange(7)  # τ / τ₀
LAG = 0.7
ERROR_COST = 2.0  # the log prior odds against each step up
DIFFUSE_SIZES = np.append(0, np.geomspace(0.2, 0.5, 6))  # δ; 0 is as likely as all others together
SIZES = np.stack(np.meshgrid(ERROR_SIZES, DIFFUSE_SIZES, indexing="ij"), axis=-1).reshape(-1, 2)


def forward_error(misfit: float, sensors: Array, change: Array) -> tuple[Array, Array]:
    """The two halves of the forward-model error of a field of unit power, as covariances.

    `sensors` is I / n and `change` is Q, in any components. A group's people have the same error.
    """
    return misfit**2 / 2 * sensors, misfit**2 / 2 * change


@dataclass(frozen=True, eq=False)
class Variances:
    """Of each mode's coefficient (modes, rank), in the components that `whitener` gives.

    `head` is the forward-model error of the usual size. `diffuse` (rank,) is a diffuse response
    with all of the signal's power, and `shares` (modes,) are the modes' parts of that power.
    """

    whitener: Array
    noise: Array
    head: Array
    lagging: Array
    diffuse: Array
    shares: Array

    @classmethod
    def of(
        cls,
        probes: Probes,
        noise: NoiseModel,
        modes: Modes,
        data: Array,
        misfit: float,
        lagging: float,
        for_diffuse: bool = False,
    ) -> "Variances":
        """Only the diagonal of each covariance is kept, so the choice of components matters.

        In those chosen, the first mode's covariance is diagonal without a diffuse response, or
        with the largest one if they are `for_diffuse`.
        """
        if not misfit or not modes.signal.any():
            none = 0 * modes.noise
            return cls(noise.whitener, modes.noise, none, none, none[0], none[:, 0])
        spread = modes.noise.mean(axis=0)
        whitener = noise.whitener / np.sqrt(spread)[:, None]
        on_sensors = whitener / probes.scale
        observed = (whitener @ data @ modes.projection).T
        power = probes.signal_powers(whitener, observed, modes.signal)
        shares = power / power[: modes.n_clear].sum()
        power[modes.n_clear :] = 0
        sensors, change = forward_error(
            misfit, gram(on_sensors) / len(probes.scale), on_sensors @ probes.change @ on_sensors.T
        )
        cortex = on_sensors @ probes.covariance @ on_sensors.T
        first = np.diag(modes.noise[0] / spread) + power[0] * (sensors + change)
        turn = spectrum(first + for_diffuse * DIFFUSE_SIZES[-1] ** 2 * power.sum() * cortex)[1]
        sensors, change, cortex = (np.vecdot(turn.T @ c, turn.T) for c in (sensors, change, cortex))
        lagged, timing = power.sum() * modes.faint[0], (lagging**2 - 1) * (modes.signal > 0)
        return cls(
            turn.T @ whitener,
            modes.noise / spread @ turn**2,
            np.outer(power, sensors + change),
            np.outer(lagged, LAG**2 * change) + np.outer(lagged * timing, sensors),
            power.sum() * cortex,
            shares,
        )

    def diffuse_shares(self, levels: Array) -> Array:
        """(levels, modes): the diffuse response's part of the signal's whole power.

        Together the modes have δ² of it. They share that evenly, but none gets more than it has.
        """
        caps = np.append(0, np.sort(self.shares))
        totals = np.minimum(caps[:, None], self.shares).sum(axis=1)
        cap = np.interp(SIZES[levels, 1] ** 2, totals, caps)
        return np.asarray(np.minimum(cap[:, None], self.shares))

    def on_levels(self, has_diffuse: bool) -> tuple[Array, Array]:
        """(levels, modes, rank): all variance; and each level's log prior."""
        levels = np.arange(len(SIZES) if self.head.any() else 1)
        error, diffuse = SIZES[levels].T
        chances = error ** (-ERROR_COST / np.log(ERROR_SIZES[1]))
        chances[diffuse > 0] /= len(DIFFUSE_SIZES) - 1
        variances = self.noise + self.lagging + error[:, None, None] ** 2 * self.head
        variances += has_diffuse * self.diffuse_shares(levels)[..., None] * self.diffuse
        return variances, np.log(chances / chances.sum())
