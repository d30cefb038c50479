"""Lines that come together are read together, with the same outcome as one by one."""

import io
import random
import warnings

import pytest

from ppl_abm import ReadOptions
from ppl_abm.readings.feeds.feed import Feed
from tests.support.feeds import LineByLine

DIRT = ["", "nan", "-1", "7.0", "1,250", '"3"', "#", "1e999", "2e9", "0", "car", " 4 ", "é", "\0"]
FORMS = {
    "tracks": (",", "time,id,x,y,class", {}),
    "chosen": (",", "time,id,x,y,class", {"keep": ["class=person"], "unit": "cm"}),
    "without one": ("\t", "time,id,x,y", {"drop": ["id=3"]}),
    "intervals": (";", "time,id,x,y", {"interval": 2}),
    "detections": (" ", "frame,x,y,score", {"fps": 2}),
    "boxes": (",", "time,id,left,top,width,height", {"unit": 0.1}),
    "degrees": (",", "time,id,lon,lat", {}),
}


def dirty_feed(delimiter, header, seed):
    chance, lines = random.Random(seed), [header.split(",")]
    for time in [0, 1, 2, 1, 3, 900, 4, 5, 5, 6]:
        for person in range(12):
            named = {"time": time, "frame": time, "id": person, "class": "person"}
            cells = [str(named.get(n, round(chance.uniform(1, 1.01), 4))) for n in lines[0]]
            if len(lines) > 1 and chance.random() < 0.15:
                cells[chance.randrange(len(cells))] = chance.choice(DIRT)
            lines.append(cells)
    return "\n".join(map(delimiter.join, lines)).encode()


def outcome(stream, options):
    with warnings.catch_warnings(action="ignore"):
        feed = Feed(stream, ReadOptions(**options))
        read = [(r.time, list(r.ids), r.values.tolist(), repr(r.scores)) for r in feed]
    return read, feed.losses.counts


@pytest.mark.parametrize("form", FORMS)
def test_together_or_one_by_one(form):
    delimiter, header, options = FORMS[form]
    for seed in range(6):
        data = dirty_feed(delimiter, header, seed)
        assert outcome(io.BytesIO(data), options) == outcome(LineByLine(data), options)
