import pytest

from ppl_abm import InputError, InputWarning

HEAD = "time,sensor,count\n0,a,5\n"


def test_a_counters_export_gives_the_totals_of_each_camera(rows):
    text = "Date,Hour,Sitename,LocationName,InCount,TotalCount\n"
    text += '2016-05-30,0,Town,"High St\t",1,3\n2016-05-30,1,Town,High St,1,"1,250"\n'
    with pytest.warns(InputWarning, match="looks like footfall"):
        assert rows(text) == [[0, "High St", 3], [3600, "High St", 1250]]


@pytest.mark.parametrize("cell", ["-1", "-1.0", "-2", "", "NaN", "?"])
def test_a_count_of_minus_one_is_missing_and_its_time_is_kept(cell, read):
    with pytest.warns(InputWarning, match="skipped 1 row.*line 3"):
        counts = read(f"{HEAD}1,a,{cell}\n")
    assert [reading.values.tolist() for reading in counts] == [[5], []]


def test_every_count_may_be_missing(read):
    with pytest.warns(InputWarning, match="skipped 2 row"):
        counts = read("time,sensor,count\n0,a,-1\n1,a,-1\n")
    assert (counts.kind, len(counts), len(counts.table)) == ("counts", 2, 0)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,a,2.5", "whole number from 0"),
        ("1,a,1.000", "thousands"),
        ("0,a,6", "two different counts"),
    ],
)
def test_a_count_that_cannot_be_one_is_refused(row, cause, read):
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        read(HEAD + row)


def test_a_sensor_that_is_spelt_two_ways_draws_a_warning(read):
    with pytest.warns(InputWarning, match="'a' and 'A' are taken to be two sensors"):
        read(HEAD + "1,A,5\n")
