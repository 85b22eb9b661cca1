import pytest
from hypothesis import HealthCheck, settings

from whinter_cli.runtime.resources import silence_library_threads

# Before numpy loads, as the command does.
silence_library_threads()
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cohort():
    from cohorts import make_cohort

    return make_cohort(samples=90, snps=150, seed=1)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_collection_modifyitems(items):
    """The files with the longest tests go first, so that no core is left idle at the end."""
    items.sort(
        key=lambda item: item.path.parent.name not in ("workflows", "runtime", "scan", "pipeline")
    )
