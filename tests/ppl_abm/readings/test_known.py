import pytest

from ppl_abm import InputError
from ppl_abm.readings.known import known_values
from ppl_abm.readings.tables import read_table

CLEAN = "id,entry_time,exit,speed\n07,0.5,Café,\n8,2,street,1.25\n"
SAVED = {
    "clean": CLEAN,
    "european": "Monday\n" + CLEAN.replace(",", ";").replace(".", ","),
    "words": CLEAN.replace("id,entry_time", "Track ID,Entry time"),
    "other case": CLEAN.replace("street", "STREET"),
    "accents apart": CLEAN.replace("é", "e\u0301"),
    "remarks": CLEAN.replace("\n", ",remarks\n"),
    "spaces": "# " + CLEAN.replace(",\n", ",?\n").replace(",", " "),
}


def known(path):
    return known_values(read_table(path, ["id"]), ["exit", "speed"], {"exit": ["street", "Café"]})


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_table_of_known_values_as_people_save_it(text, saved):
    assert known(saved(text)) == {
        "07": {"entry_time": 0.5, "exit": 1},
        "8": {"entry_time": 2, "exit": 0, "speed": 1.25},
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN + "8,,,\n", "line 4: id 8 appears twice"),
        (CLEAN + "9,,roof,\n", "line 4: exit is 'roof', not one of street, Café"),
        ("id,entry_time,Entry time\n1,2,3\n", "are one attribute"),
        ("id;entry_time\n1;999\n2;1.000\n", "line 3: .*thousands"),
    ],
)
def test_a_faulty_one_is_refused(text, cause, saved):
    with pytest.raises(InputError, match=cause):
        known(saved(text))
