"""Where one more dipole, or a mirror pair, would explain the most of what is left."""

from functools import cached_property

import numpy as np

from quietfield.base.arrays import Array, gram, matrix_power, span, unit
from quietfield.base.compute import blocks, parallel_map
from quietfield.base.small import best_fit, trace
from quietfield.head.grid import peaks, thin, typical_spacing
from quietfield.head.model import BLOCK_POINTS, Field
from quietfield.head.patches import WIDTHS
from quietfield.inference.descent import Fit
from quietfield.model.model import Model
from quietfield.model.modes import FAINT, LEAST
from quietfield.model.prior import MIDLINE
from quietfield.model.source import (
    STRENGTH_STEP,
    STRENGTHS,
    new_sources,
)


class Scanner:
    """A quick stand-in for twice the log-likelihood that a dipole gains, at fixed points.

    For a field g it is Σ_j w_j (gᵀ P_j y_j)² / gᵀ P_j g, where w_j is the share of mode j that
    would be a source's. The best orientation has a closed form.
    """

    def __init__(self, axes: Array, gain: Array, precisions: Array, energies: Array) -> None:
        """`precisions` is (modes, rank), and `energies` are a source's in each mode."""
        self.axes, self.gain = axes, gain
        self.flat = self.gain.reshape(-1, self.gain.shape[2]).astype(np.float32)
        self.precisions, shares = precisions, energies / (1 + energies)
        self.root_weights = np.sqrt(shares @ (precisions / precisions.mean(axis=1)[:, None]))
        self.total = gram(self.gain * self.root_weights)
        strengths = np.einsum("pkr,pkr->pr", self.gain, self.gain) @ precisions.T
        self.mode_weights = np.sqrt(shares * trace(self.total)[:, None] / (strengths + 1e-300))

    @classmethod
    def of(cls, field: Field, points: Array, precisions: Array, energies: Array) -> "Scanner":
        """For dipoles at the points."""
        parts = parallel_map(lambda b: field.at(points[b]), blocks(len(points), BLOCK_POINTS))
        axes, gain = (np.concatenate(each) for each in zip(*parts, strict=True))
        return cls(axes, gain, precisions, energies)

    def scan(self, residual: Array, found: Array | None = None) -> tuple[Array, Array]:
        """Scores, and directions along the axes. The fields `found` can make up for a part."""
        total = self.total
        if found is not None and len(found):
            taken = span((found * self.root_weights).T) * self.root_weights[:, None]
            total = total - 0.9 * gram(self._on(taken))
        return best_fit(gram(self.loads(residual)), total, 1e-10 * trace(total))

    def highest(self, residuals: Array) -> Array:
        """The best score of any point, for each of the `residuals` (windows, modes, rank).

        A score is the largest eigenvalue of a small matrix, whose trace bounds it. So it is only
        computed at the points whose bound exceeds the score at the point with the highest bound.
        """
        gain = (matrix_power(self.total, -0.5, 1e-10) @ self.gain).astype(np.float32)
        weights = self.mode_weights.astype(np.float32)[:, None]

        def of_block(block: slice) -> list[float]:
            columns = self.precisions * residuals[block]
            scale = np.abs(columns).max() or 1.0
            rows = (columns / scale).astype(np.float32).reshape(-1, gain.shape[2])
            loads = rows @ gain.reshape(-1, gain.shape[2]).T
            found = []
            for own in loads.reshape(*columns.shape[:2], *gain.shape[:2]):
                own = own.transpose(1, 2, 0) * weights
                bounds = np.einsum("pkm,pkm->p", own, own)
                least = np.linalg.norm(own[bounds.argmax()], 2) ** 2
                rivals = own[bounds >= min(least, bounds.max())].astype(float)
                found.append(float(np.linalg.eigvalsh(gram(rivals)).max() * scale**2))
            return found

        return np.concatenate(parallel_map(of_block, blocks(len(residuals), 10)))

    def loads(self, residual: Array) -> Array:
        """(points, k, modes)."""
        return np.asarray(self._on((self.precisions * residual).T) * self.mode_weights[:, None])

    def _on(self, columns: Array) -> Array:
        """The gain's products with the columns. Single precision halves the memory traffic."""
        size = np.abs(columns).max() or 1.0
        products = (self.flat @ (columns / size).astype(np.float32)).astype(float)
        return np.asarray(size * products.reshape(*self.gain.shape[:2], -1))


def mirrored(points: Array, mirror: Array) -> tuple[Array, Array]:
    """The numbers of the points on the left, and of those nearest to their mirror images."""
    from scipy.spatial import KDTree

    images = points @ mirror[:, :3].T + mirror[:, 3]
    left = np.flatnonzero(images[:, 0] - points[:, 0] > 2 * MIDLINE)
    return left, KDTree(points).query(images[left])[1]


class Starts:
    """New sources of one extent, to try beside those of a fit.

    They lie at some of the geometry's `nodes`: by default all that are scanned.
    """

    def __init__(self, model: Model, extent: int = 0, nodes: Array | None = None) -> None:
        geometry, precisions = model.geometry, model.target.terms.precisions[0]
        nodes = geometry.nodes if nodes is None else nodes
        if extent:  # a patch's field changes more slowly with its place
            nodes = nodes[thin(geometry.space.points[nodes], WIDTHS[0])]
        self.model, self.extent, self.nodes = model, extent, nodes
        self.points = geometry.space.points[nodes]
        self.reach = 1.8 * typical_spacing(self.points)
        energies = model.modes.signal + FAINT * model.modes.faint.mean(axis=0)
        if extent:
            normals, fields = geometry.space.patches.at(self.points, extent)
            gain = fields @ model.field.operator.T
            self.scanner = Scanner(normals[:, None], gain[:, None], precisions, energies)
        else:
            self.scanner = Scanner.of(model.field, self.points, precisions, energies)

    def at(self, fit: Fit, index: int) -> Array:
        """One source at that point, in its best orientation."""
        found = self.model.courses(fit.sources, fit.level)
        directions = self.scanner.scan(found.residual, found.gains)[1]
        return self._dipoles(np.array([index]), directions[[index]], found.residual)

    def singles(self, fit: Fit, count: int, least: float = 0.6) -> Array:
        """The best peaks, down to a share `least` of the highest."""
        found = self.model.courses(fit.sources, fit.level)
        scores, directions = self.scanner.scan(found.residual, found.gains)
        best = np.array(peaks(self.points, scores, count, self.reach))
        best = best[scores[best] >= least * scores[best[0]]]
        return self._dipoles(best, directions[best], found.residual)

    def pair(self, fit: Fit) -> Array:
        """The two mirrored points whose fields, in any orientation, explain the most."""
        left, right, weighted = self._mirrored
        if not len(left):
            return new_sources(0)
        found, scanner = self.model.courses(fit.sources, fit.level), self.scanner
        root = np.sqrt(scanner.precisions[0])
        taken = span((found.gains * root).T) if len(fit) else np.zeros((len(root), 0))
        white = found.residual * np.sqrt(scanner.precisions)
        _, sizes, patterns = np.linalg.svd(white, full_matrices=False)
        residual = patterns[:2] * sizes[:2, None]
        total = weighted @ weighted.mT - 0.9 * gram(weighted @ taken)
        total += 1e-4 * trace(total)[:, None, None] * np.eye(total.shape[1]) + 1e-300
        loads = weighted @ residual.T
        moments = np.linalg.solve(total, loads)
        best = int(np.argmax(np.sum(moments * loads, axis=(1, 2))))
        directions = np.linalg.svd(moments[best].reshape(2, -1, len(residual)))[0][..., 0]
        sources = self._dipoles(np.array([left[best], right[best]]), directions, found.residual)
        sources["strength"] = sources["strength"].min()
        return sources

    @cached_property
    def _mirrored(self) -> tuple[Array, Array, Array]:
        (left, right), gain = mirrored(self.points, self.model.prior.mirror), self.scanner.gain
        both = np.concatenate([gain[left], gain[right]], axis=1)
        return left, right, both * np.sqrt(self.scanner.precisions[0])

    def _dipoles(self, places: Array, directions: Array, residual: Array) -> Array:
        model, sources = self.model, new_sources(len(places))
        sources["position"], sources["stop"] = self.points[places], 1
        sources["orientation"] = unit(
            np.einsum("pk,pkx->px", directions, self.scanner.axes[places])
        )
        sources["spread"] = model.fields > 1
        sources["node"] = self.nodes[places] * model.geometry.on_points
        sources["extent"] = self.extent
        gains, precisions = model.patterns(sources)[:: model.fields], self.scanner.precisions
        sizes = gains @ (precisions * residual).T / (gains**2 @ precisions.T + 1e-300)
        strength = np.log(np.maximum(np.sum(sizes**2, axis=1) / LEAST, 1)) / np.log(
            STRENGTH_STEP**2
        )
        sources["strength"] = np.minimum(np.round(strength), STRENGTHS - 1)
        return sources
