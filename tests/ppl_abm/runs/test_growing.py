import pytest

from ppl_abm import InputError
from ppl_abm.runs.growing import GrowingTable


@pytest.fixture
def torn(tmp_path):
    """A table whose writer died in its third row, and the table's length after the first."""
    table = GrowingTable.create(tmp_path / "table.csv", ["time", "id"])
    table.append([(0, "a")])
    length = table.length
    table.append([(1, "a long name")])
    table.close()
    with table.path.open("ab") as file:
        file.write(b"2,to")
    return table.path, length


def test_a_table_that_is_cut_back_keeps_nothing_of_its_later_rows(torn):
    table = GrowingTable(*torn)
    assert not table.is_intact()
    table.cut()
    table.append([(1, "b")])
    table.close()
    assert table.path.read_text().split() == ["time,id", "0,a", "1,b"]
    assert table.is_intact()


def test_a_table_that_has_lost_rows_is_refused(torn):
    with pytest.raises(InputError, match="has lost rows"):
        GrowingTable(torn[0], 1000)
