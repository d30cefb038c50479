import pytest


@pytest.fixture(autouse=True)
def _strict(every_warning_is_expected):
    """A reader must not warn where its test expects no warning."""
