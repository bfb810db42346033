import mne
import numpy as np
import pytest
from support import (
    CENTER,
    LEFT,
    RIGHT,
    evoked,
    locate,
    make_info,
    noise_raw,
    off,
    pulse,
    small_problem,
)

from quietfield.methods.linear.sparse import Learning, normalized


@pytest.mark.parametrize("level", [0.002, 1.0])
def test_sources_in_lockstep_are_found_and_the_cost_never_rises(level):
    data = evoked(points=(LEFT, RIGHT), courses=(pulse(), pulse()), level=level)
    options = {"n_sources": None, "noise": noise_raw(data.info, level=level), "spacing": 0.007}
    result = locate(data, "champagne", **options)
    assert len(result.sources) == 2 and off(result, [LEFT, RIGHT]) < 3 * level + 0.1
    assert all(source.p_value < 0.05 for source in result.sources)
    costs, points = result.details["cost"], result.details["points"]
    assert np.all(np.diff(costs) < 0) and points[-1] < points[0] / 5
    # Each stage ends where rounding stops the descent, so its gain is held and not its length.
    (coarse,) = np.flatnonzero(np.diff(points) > 0)
    assert costs[coarse] < 0.75 * costs[0] and costs[-1] < costs[coarse + 1] - 1


def test_the_updates_and_the_cost_are_the_literal_ones(monkeypatch):
    monkeypatch.setattr("quietfield.methods.linear.sparse.NEGLIGIBLE", 0)
    problem = small_problem()[0]
    gain = normalized(problem.field.at(problem.grid)[1])
    learning = Learning.start(problem.whitened / np.sqrt(40), np.arange(len(gain)), gain)
    variances, gain = learning.model.variances, gain.astype(float)
    learning.descend(15)
    data, costs = problem.whitened, []
    for _ in range(16):
        model = np.eye(34) + sum(v * g.T @ g for v, g in zip(variances, gain, strict=True))
        inverse = np.linalg.inv(model)
        costs.append(np.linalg.slogdet(model)[1] + np.trace(inverse @ data @ data.T) / 40)
        variances = [
            np.linalg.norm(v * g @ inverse @ data) / np.sqrt(40 * np.trace(g @ inverse @ g.T))
            for v, g in zip(variances, gain, strict=True)
        ]
    np.testing.assert_allclose(learning.costs, costs, rtol=1e-4)


def test_the_misfit_of_a_head_is_no_second_source():
    data = evoked(make_info(("eeg",)), level=0.05)
    head = mne.make_sphere_model(CENTER, 0.09, sigmas=(0.33, 1.0, 0.012, 0.33))
    options = {"n_sources": None, "noise": noise_raw(data.info, level=0.05), "head": head}
    assert len(locate(data, "champagne", **options).sources) == 1
    assert len(locate(data, "champagne", exact_head=True, **options).sources) > 1
