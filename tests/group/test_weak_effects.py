"""Effects that only show in the mean, under a larger background that people share."""

import numpy as np
from groups import OPTIONS, WINDOW, in_mni, person
from support import RIGHT, sphere

import quietfield as qf
from quietfield.base.arrays import unit
from quietfield.group.design import Design
from quietfield.group.lattice import lattice
from quietfield.group.person import summarize
from quietfield.group.weak_effects import EstimatedEffect
from quietfield.prepare.options import Options
from quietfield.prepare.recordings.recording import wrap


def test_a_faint_effect_is_not_put_at_the_place_of_a_strong_background(monkeypatch):
    monkeypatch.setattr("quietfield.group.places.MOST_SOURCES", 1)  # the background takes it
    people = [person(seed, 20e-9, "eeg", 1) for seed in range(12)]
    for seed, each in enumerate(people):
        each.data += person(40 + seed, (-1) ** seed * 80e-9, "eeg", 1, point=RIGHT).data
    found = qf.localize_group(people, WINDOW, **OPTIONS)
    assert not found.run["is_blind"] and found.clusters[0].source_indices == [0]
    assert np.linalg.norm(found.positions()[0] - in_mni()) < 0.012
    assert 14e-9 < found.sources[0].amplitude < 28e-9


def test_a_site_is_active_if_only_the_mean_shows_its_effect():
    people = [person(seed, 20e-9, "eeg", 1) for seed in range(12)]
    for seed, each in enumerate(people):
        each.data += person(40 + seed, (-1) ** seed * 300e-9, "eeg", 1, point=RIGHT).data
    sites = [qf.Site(in_mni()), qf.Site((0.0, 0.04, 0.03))]
    planted, idle = qf.localize_group(people, WINDOW, sites=sites, n_sources=1, **OPTIONS).sources[
        :2
    ]
    assert planted.probability > 0.9 and idle.probability < 0.5


def test_a_persons_own_data_do_not_turn_the_field_that_they_are_read_with():
    options = Options(window=WINDOW, head=sphere(), noise_model="diagonal")
    people = [summarize([wrap(person(seed))], np.ones((1, 1)), options) for seed in range(10)]
    design = Design.of(list("abcdefghij"))
    before = EstimatedEffect.of(people, (0, slice(None)), design).fit()
    # The first person gains a current at right angles to the source's, with the same course.
    (source,) = before.sources
    gain = people[0].gain(lattice().stencil(source.position[None])[0][0]).mean(axis=0)
    own = unit(before.fields[0][0])
    across = np.linalg.svd(gain - np.outer(gain @ own, own))[2][0]
    people[0].window[0] += 0.4 * np.outer(across, own @ people[0].effect)
    after = EstimatedEffect.of(people, (0, slice(None)), design).fit()
    turns = [
        np.arccos(min(abs(unit(a[0]) @ unit(b[0])), 1))
        for a, b in zip(before.fields, after.fields, strict=True)
    ]
    assert turns[0] < 0.5 * np.median(turns[1:]), turns
