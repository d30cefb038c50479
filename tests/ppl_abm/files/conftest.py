import warnings

import pytest

from ppl_abm import InputWarning, ReadOptions, read_readings


@pytest.fixture(autouse=True)
def _every_warning_is_expected():
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        yield


@pytest.fixture
def saved(tmp_path):
    """Writes text or bytes to a file, whose name says nothing of its format."""

    def save(content, name="in.dat"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def read(saved):
    return lambda content, **options: read_readings(saved(content), ReadOptions(**options))


@pytest.fixture
def rows(read):
    return lambda content, **options: read(content, **options).table.to_numpy().tolist()
