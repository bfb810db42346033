import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=10,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def someone(tmp_path_factory):
    """The keywords of `localize` for a subject with a cortex."""
    from cortices import make_subject

    return make_subject(tmp_path_factory.mktemp("subjects"))
