import pytest
from hypothesis import HealthCheck, settings

from quietfield.core.reuse import forget

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=10,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def nothing_kept_across_patches(request):
    """A result that is kept for reuse does not know of the constants that a test has patched."""
    patches = "monkeypatch" in request.fixturenames
    if patches:
        forget()
    yield
    if patches:
        forget()


@pytest.fixture(scope="session")
def someone(tmp_path_factory):
    """The keywords of `localize` for a subject with a cortex."""
    from cortices import make_subject

    return make_subject(tmp_path_factory.mktemp("subjects"))
