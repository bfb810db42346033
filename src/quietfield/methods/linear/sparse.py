"""Sparse Bayesian learning of one variance for each point (Wipf 2010), on whitened data.

The data's covariance is modelled as C = I + Σ γ·GᵀG, with each point's gain G (k, rank) scaled to
unit norm. The cost is log |C| + tr(C⁻¹·S), where S = signal·signalᵀ is the data's own.
"""

from dataclasses import dataclass, field

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.compute import blocks, parallel_map

NEGLIGIBLE = 0.02  # degrees of freedom, below which a shrinking point is pruned


def normalized(gain: Array) -> Array:
    """Each point's gain at unit norm, so that depth gives no advantage."""
    sizes = np.sqrt(np.einsum("pkr,pkr->p", gain, gain))[:, None, None]
    return np.asarray(gain / np.where(sizes > 0, sizes, 1), dtype=np.float32)


def pulls(residual: Array, seen: Array) -> Array:
    """(points, 2): how fast γ lowers the misfit, and how fast it raises log |C|.

    `residual` and `seen` are the signal and the gain, whitened by C.
    """
    fitted = seen.reshape(-1, len(residual)) @ residual
    parts = fitted.reshape(len(seen), -1), seen.reshape(len(seen), -1)
    return np.column_stack([np.einsum("pn,pn->p", each, each) for each in parts])


@dataclass(frozen=True, eq=False)
class Model:
    """The remaining points, by their indices in the grid. `root` is a whitener of C."""

    points: Array
    gain: Array
    variances: Array
    root: Array
    residual: Array  # root·signal
    cost: float

    @classmethod
    def of(cls, points: Array, gain: Array, variances: Array, signal: Array) -> "Model":
        from scipy.linalg import lapack

        rows = (gain * np.sqrt(variances, dtype=np.float32)[:, None, None]).reshape(-1, len(signal))
        lower = np.linalg.cholesky(np.eye(len(signal)) + rows.T @ rows)
        root = lapack.strtri(lower.astype(np.float32), lower=True)[0]
        residual = root @ signal
        cost = 2 * np.log(np.diag(lower)).sum() + np.sum(residual**2, dtype=float)
        return cls(points, gain, variances, root, residual, float(cost))

    def pulls(self, gain: Array) -> Array:
        return pulls(
            self.residual, (gain.reshape(-1, len(self.root)) @ self.root.T).reshape(gain.shape)
        )


@dataclass(eq=False)
class Learning:
    """The optimisation. `costs` and `sizes` record the cost and the points after each step."""

    signal: Array
    model: Model
    costs: list[float] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)

    @classmethod
    def start(cls, signal: Array, points: Array, gain: Array) -> "Learning":
        """Start from equal variances, which together have the data's power."""
        signal = signal.astype(np.float32)
        variances = np.full(len(points), np.sum(signal**2) / len(points))
        learning = cls(signal, Model.of(points, gain, variances, signal))
        learning._take(learning.model)
        return learning

    def descend(self, iterations: int) -> None:
        for _ in range(iterations):
            if not len(self.model.points) or not self._update():
                return

    def _update(self) -> bool:
        """One convex-bound update. Points are pruned only if the cost still falls."""
        old = self.model
        parts = parallel_map(lambda block: old.pulls(old.gain[block]), blocks(len(old.gain), 256))
        wanted, price = np.concatenate(parts).T
        variances = old.variances * np.sqrt(wanted / np.maximum(price, 1e-30))
        needed = (variances * price > NEGLIGIBLE) | (wanted > price)
        for kept in (needed, slice(None)):
            new = Model.of(old.points[kept], old.gain[kept], variances[kept], self.signal)
            if new.cost < old.cost:
                self._take(new)
                return True
        return False

    def add(self, points: Array, gain: Array) -> None:
        """Add these points, with the largest variances that lower the cost."""
        old, (wanted, price) = self.model, self.model.pulls(gain).T
        alone = np.maximum(wanted - price, 0) / price**2
        points, gain = np.concatenate([old.points, points]), np.concatenate([old.gain, gain])
        for step in 0.25 ** np.arange(1, 7):
            new = Model.of(points, gain, np.concatenate([old.variances, step * alone]), self.signal)
            if new.cost < old.cost:
                self._take(new)
                return

    def _take(self, model: Model) -> None:
        self.model = model
        self.costs.append(model.cost)
        self.sizes.append(len(model.points))
