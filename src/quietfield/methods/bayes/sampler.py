"""Several chains, warmed up and run side by side."""

import numpy as np

from quietfield.base.arrays import Array, matrix_power
from quietfield.base.compute import parallel_map
from quietfield.methods.bayes import chain
from quietfield.methods.bayes.chain import Draws, Prior
from quietfield.methods.bayes.proposals import Guides
from quietfield.methods.dipoles import likelihood as lik
from quietfield.methods.dipoles.fit import linearize
from quietfield.methods.dipoles.model import Model
from quietfield.methods.dipoles.scan import Scanner

WARM_UP_DRAWS = 120
FIRST_HEAT = 0.15  # low enough to melt a weak source, so that chains really start apart
PEAKS = 6
SEEDS_FROM_SAMPLES = 200


class Sampler:
    """Each chain has its own generator, so the number of threads cannot matter."""

    def __init__(self, model: Model, prior: Prior, rows: Array, chains: int, seed: int) -> None:
        self.model, self.prior = model, prior
        self.generators = [np.random.default_rng([seed, 2, index]) for index in range(chains)]
        self.states = [lik.new_state(model.terms, prior.most + 1) for _ in range(chains)]
        self.counts = [len(rows)] * chains
        for state in self.states:
            lik.load(model.space, model.terms, state, np.ascontiguousarray(rows))
        self.guides = Guides(np.zeros((0, lik.WIDTH)), np.zeros(0), np.zeros((0, 3)), np.zeros((0, 6, 6)))

    def run(self, heat: Array, stride: int) -> Draws:
        """Draws with a leading axis of chains."""

        def one(index: int) -> Draws:
            draws = Draws(np.zeros(len(heat), dtype=int), np.zeros((len(heat), self.prior.most, lik.WIDTH)), np.zeros(len(heat)))
            self.counts[index] = chain.run(
                self.generators[index], self.model.space, self.model.terms, self.prior, self.guides,
                self.states[index], self.counts[index], heat, stride, draws,
            )  # fmt: skip
            return draws

        return Draws(*map(np.array, zip(*parallel_map(one, range(len(self.states))), strict=True)))

    def warm_up(self, scanner: Scanner, rows: Array, stride: int) -> None:
        """Heat the chains, cool them, and learn seeds from the scan and from where they went."""
        subsets = [rows, *(np.delete(rows, d, axis=0) for d in range(len(rows)))]
        peaks = np.vstack([scanner.candidates(self.model, subset, PEAKS)[0] for subset in subsets])
        self._guide(np.vstack([peaks, *[rows] * PEAKS]), rows)
        self.run(np.geomspace(FIRST_HEAT, 1, WARM_UP_DRAWS), stride)
        self.learn(self.run(np.ones(WARM_UP_DRAWS), stride), peaks)

    def learn(self, draws: Draws, peaks: Array) -> None:
        seen = draws.rows[np.arange(self.prior.most) < draws.counts[..., None]]
        best = np.unravel_index(np.argmax(draws.log_likelihood - 15 * draws.counts), draws.counts.shape)
        seeds = np.vstack([peaks, seen[:: len(seen) // SEEDS_FROM_SAMPLES + 1]])
        self._guide(seeds, draws.rows[best][: draws.counts[best]])

    def _guide(self, seeds: Array, rows: Array) -> None:
        strength = lik.LEVEL_STEP ** seeds[:, lik.LEVEL] * np.sqrt(seeds[:, lik.STOP] - seeds[:, lik.START])
        widths = np.minimum(0.03 / strength, 0.006)
        steps = np.zeros((0, 6, 6))
        if len(rows) and (courses := self.model.courses(rows)):
            near = linearize(self.model, rows, courses)
            own = np.einsum("didj->dij", near.hessian.reshape(len(rows), 5, len(rows), 5))
            embed = np.zeros((len(rows), 6, 5))
            embed[:, :3, :3], embed[:, 3:, 3:] = np.eye(3), near.pivots.swapaxes(1, 2)
            unit = np.array([0.03] * 3 + [1.0] * 3)[:, None]
            # A turn that the sensors cannot see is kept small, or it would spoil the linear picture.
            own = own + np.diag([0, 0, 0, 1.0, 1.0]) * courses.scale * 100
            covariance = courses.scale * (embed / unit) @ np.linalg.inv(own) @ (embed / unit).swapaxes(1, 2)
            steps = unit * matrix_power(covariance, 0.5)
        self.guides = Guides(np.array(seeds), widths, np.array(rows[: len(steps), :3]), np.ascontiguousarray(steps))
