import numpy as np
import pytest

from ppl_abm.readings.splitting import Cells
from ppl_abm.runs import blocks
from ppl_abm.runs.blocks import Block, encoded

EDGES = [0.0, -0.0, 1e-4, 9.9e-5, -1e-6, 1e3, 1e6 + 1e-3, 1e9 - 1e-6, 1e9, 1e300, np.nan, -np.inf]


@pytest.mark.parametrize("odd", ["a", 'a "b", c', "two\nlines", "\r", "", "東", "\0", "x" * 999])
def test_columns_are_written_as_the_csv_module_writes_their_rows(odd):
    random = np.random.default_rng(0)
    values = random.normal(size=3000) * 10.0 ** random.integers(-6, 11, 3000)
    values[: len(EDGES)] = EDGES
    with np.errstate(over="ignore"):
        columns = [values, *(values.round(n) for n in (0, 3, 6)), random.random(3000).round(2)]
    names = Cells(random.integers(0, 3, 3000), ["7", odd, "é"])
    block = Block(3000, 0.8, names, *columns, odd)
    assert encoded(block) == encoded(list(block))


def test_a_long_block_is_not_written_cell_by_cell(monkeypatch):
    monkeypatch.delattr(blocks, "csv")
    assert encoded(Block(100, 1.0, np.full(100, -1002.03))) == b"1.0,-1002.03\n" * 100
