"""An option that has no effect is named."""

import pytest
from support import WINDOW, evoked, make_info, mne_forward, sphere

import quietfield as qf

INFO = make_info(every=3)


def unused(**options):
    result = qf.localize(
        evoked(INFO), WINDOW, "music", n_sources=1, noise_model="diagonal", **options
    )
    return [each.values["name"] for each in result.diagnostics if each.code == "option_unused"]


@pytest.mark.parametrize("more", [{}, {"montage": "biosemi64", "subjects_dir": "."}])
def test_options_for_what_is_not_there(more):
    assert unused(head=sphere(), spacing=0.02, **more) == list(more)


def test_a_forward_solution_has_its_own_spacing():
    assert unused(head=mne_forward(INFO, spacing=20.0), spacing=0.02) == ["spacing"]
