import shutil

import numpy as np
import pytest
from matplotlib.animation import FFMpegWriter
from matplotlib.collections import EllipseCollection
from matplotlib.text import Text
from PIL import Image, ImageSequence

from ppl_abm import InputError, InputWarning, report
from ppl_abm.report import animation
from tests.support.made_runs import crossing, made_run, room


@pytest.fixture
def run(tmp_path):
    places = {time: {"middle": [1 - time / 10, 0, time / 10]} for time in range(10)}
    return made_run(tmp_path / "run", crossing(), places)


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(Text)]


def test_the_map_has_each_person_and_their_forecast_at_the_nearest_time(run):
    (axes,) = report.plot_moment(run.folder, time=3.2).axes
    ahead, now = (c for c in axes.collections if isinstance(c, EllipseCollection))
    assert now.get_offsets().tolist() == [[5, 7], [3, 3]]
    assert ahead.get_offsets().tolist() == [[7, 7], [5, 3]]
    assert axes.get_title() == "3 s: 2 followed"
    assert "middle\n0.6 (0 to 2)" in texts(axes.figure)


def test_the_charts_have_the_runs_numbers(run):
    occupancy, chance = report.plot_occupancy(run, limit=1).axes
    assert occupancy.lines[0].get_ydata() == pytest.approx(np.arange(10) / 5)
    assert chance.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.9)
    west, _ = report.plot_gate_flows(run).axes
    assert [bar.get_height() for bar in west.patches] == pytest.approx([0, 0.8])
    (exits,) = report.plot_person(run, "ann").axes
    assert [text.get_text() for text in exits.get_legend().texts] == ["east", "west", "others"]
    assert exits.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(0.95)


@pytest.mark.parametrize("kind", ["smc", "open floor", "detections", "phones", "roads"])
def test_each_kind_of_run_has_a_map_occupancy_and_diagnostics(kind, run_of):
    run = run_of(kind)
    assert "x (m)" in texts(report.plot_moment(run))
    assert "chance of more than 3" in texts(report.plot_occupancy(run, limit=3))
    traced = [check for check in report.diagnose(run) if check.trace is not None]
    assert len(report.plot_diagnostics(run).axes) == len(traced)


def test_names_are_not_read_as_mathematics(tmp_path):
    west, east, ann, zone = r"$\nosuch$", "_east", "$^$", "$_$"
    places = {time: {zone: [1]} for time in range(10)}
    run = made_run(tmp_path, crossing(west, east, ann), places, room(west, east, zone))
    assert {r"\$\nosuch\$", "_east"} <= set(texts(report.plot_person(run, ann)))
    for figure in (
        report.plot_moment(run),
        report.plot_gate_flows(run),
        report.plot_occupancy(run),
    ):
        assert any(r"\$" in text for text in texts(figure))


@pytest.mark.parametrize(
    ("function", "options", "cause"),
    [
        (report.plot_person, {"person": "anne"}, "did you mean 'ann'"),
        (report.plot_occupancy, {"place": "roof"}, "no place 'roof'; it has middle"),
        (report.plot_gate_flows, {"gates": ["north"]}, "no exit 'north'"),
        (report.plot_moment, {"horizon": 7}, "its horizons are: 2"),
        (report.plot_diagnostics, {}, "no diagnostics"),
        (report.animate, {"out": "film.avi"}, r"\.gif or \.mp4"),
        (report.animate, {"out": "film.gif", "start": 50}, "the run covers 0 to 9"),
    ],
)
def test_what_the_run_lacks_is_named(function, options, cause, run):
    with pytest.raises(InputError, match=cause):
        function(run, **options)


def test_a_person_with_no_choices_is_refused_with_where_else_to_look(tmp_path):
    run = made_run(tmp_path / "run", [(0, "ann", 2, 7, 1, {})])
    with pytest.raises(InputError, match=r"scene with gates.*`behaviours`.*run\.nc"):
        report.plot_person(run, "ann")


def test_a_gif_has_a_frame_for_each_reading_until_there_are_too_many(run, tmp_path, monkeypatch):
    with Image.open(report.animate(run, tmp_path / "a.gif", start=2, stop=4)) as film:
        assert len({frame.convert("RGB").tobytes() for frame in ImageSequence.Iterator(film)}) == 3
    monkeypatch.setitem(animation.MOST_FRAMES, ".gif", 2)
    with pytest.warns(InputWarning, match="one reading time in 5"):
        path = report.animate(run, tmp_path / "b.gif")
    with Image.open(path) as film:
        assert film.n_frames == 2


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="there is no ffmpeg on the PATH")
def test_an_mp4_is_written(run, tmp_path):
    assert report.animate(run, tmp_path / "a.mp4", stop=2).read_bytes()[4:8] == b"ftyp"


def test_an_mp4_without_ffmpeg_is_refused(run, tmp_path, monkeypatch):
    monkeypatch.setattr(FFMpegWriter, "isAvailable", lambda: False)
    with pytest.raises(InputError, match="needs ffmpeg"):
        report.animate(run, tmp_path / "a.mp4")
