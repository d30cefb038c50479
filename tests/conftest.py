import matplotlib
import pytest
from hypothesis import settings

from experiments.real_data import SHARED
from inference.runtime import seeded

matplotlib.use("Agg")
# The same examples in every run, and no test that depends on the machine's pace.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def seeded_doubles():
    with seeded(0):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder that holds the real data, which may not be shipped."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real data is not in $PPL_ABM_DATA/data; see docs/results.md")
    return SHARED
