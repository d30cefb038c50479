"""Counts and phones on roads, through `track`."""

import io
import itertools
import json

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

from ppl_abm import InputError, InputWarning, simulate, track
from ppl_abm.commands.place.road_trials import follow_roads
from ppl_abm.commands.simulate.roads import simulate_roads
from ppl_abm.estimation.job import Job
from ppl_abm.report.scores.occupancy import summed_errors
from tests.support.monte_carlo import Disagreement, assert_unbiased
from tests.support.runs import tables_of
from tests.support.shortcuts import tables_only
from tests.support.streets import street

ALONE = {"group_sizes": [1], "agents": 4}
FORMS = [{}, {"joint": True}, {"joint": True, "settings": {"printed": True}}]


@pytest.fixture
def follow(tmp_path):
    """Tracks rows of `time,sensor,count`, and holds that everyone is always somewhere."""
    numbers = itertools.count()

    def run(rows, scene=None, known=None, phones=None, **options):
        folder, scene = tmp_path / str(next(numbers)), scene or street(**ALONE)
        folder.mkdir()
        texts = {"readings": "time,sensor,count\n" + rows, "known": known, "phones": phones}
        for name, text in texts.items():
            if text:
                options[name] = folder / f"{name}.csv"
                options[name].write_text(text.replace(" ", "\n") + "\n")
        done = track(out=folder / "run", scene=scene, **options)
        assert np.isfinite(done.occupancy()[["mean", "low", "high"]].to_numpy(float)).all()
        np.testing.assert_allclose(means(done).sum(axis=1), scene.parameters["agents"], atol=0.01)
        return done

    return run


def means(run):
    return run.occupancy().pivot(index="time", columns="place", values="mean")


def exact_pair(counts):
    """The last occupancy of a pair who meet at node 3 of five and leave by 0, counted at 3."""
    belief = {(a, b, a == b == 3): 1 / 25 for a in range(5) for b in range(5)}
    for time, count in enumerate(counts):
        if time:
            before, belief = belief, {}
            for (*nodes, met), chance in before.items():
                for moves in itertools.product([0, 1], repeat=2):
                    a, b = nodes + np.sign((0 if met else 3) - np.array(nodes)) * moves
                    after = a, b, met or a == b == 3
                    share = np.where(moves, 0.7, 0.3).prod()
                    belief[after] = belief.get(after, 0) + chance * share
        for state in belief:
            belief[state] *= stats.binom.pmf(count, state[:2].count(3), 0.9)
    people = sum(chance * np.bincount(state[:2], minlength=5) for state, chance in belief.items())
    return people / sum(belief.values())


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
def test_one_group_is_filtered_exactly_and_the_papers_timer_is_not():
    scene, read = street(5, rendezvous=["3"], agents=2, idle=0.3), [0, 1, 1, 1, 1]
    tables = {
        "observations.csv": pd.DataFrame({"time": range(5), "sensor": "3", "count": read}),
        "agents.csv": pd.DataFrame({"id": ["a", "b"], "group": "g", "rendezvous": "3"}),
        "truth.csv": pd.DataFrame({"time": [4], "node": "0"}),
    }

    def runs(**form):
        found = (
            follow_roads(tables, Job("counts", scene, seed=seed, **form))[0] for seed in range(20)
        )
        return [rows["mean"] for rows in found]

    assert_unbiased(runs(), exact_pair(read), "occupancy", within=0.05)
    with pytest.raises(Disagreement):
        assert_unbiased(runs(joint=True), exact_pair(read), "occupancy", within=0.05)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("world")
    made = simulate("evacuation", folder, agents=40, steps=8, sensors="both", observed=0.5, seed=2)
    made.agents[["id", "group", "rendezvous"]].to_csv(folder / "known.csv", index=False)
    return folder


def test_counts_help_and_phones_help_more():
    tables, scene = simulate_roads(sensors="both", steps=10, observed=0.5, seed=2)
    counts = {name: table for name, table in tables.items() if name != "phones.csv"}
    job = Job("counts", scene, settings={"particles": 300})
    none, counted, phoned = (
        summed_errors(follow_roads(given, job, counted=counted)[0]).mean()
        for given, counted in ((counts, False), (counts, True), (tables, True))
    )
    assert phoned < 0.75 * counted < 0.75 * 0.9 * none


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
@pytest.mark.parametrize("form", [*FORMS, {"phones": True}], ids=str)
@tables_only
def test_cutting_the_input_leaves_the_earlier_rows(form, world, tmp_path):
    def until(time):
        read = (pd.read_csv(world / f"{name}.csv") for name in ("observations", "phones"))
        counts, phones = (table[table["time"] <= time] for table in read)
        options = form | {"phones": phones if "phones" in form else None, "particles": 50}
        run = track(
            counts, tmp_path / str(time), scene=world / "scene.toml", forecast=[2], **options
        )
        return tables_of(run)

    short, whole = until(3), until(6)
    for name in ("occupancy.csv", "crowding.csv", "occupancy_forecasts.csv"):
        assert whole[name].startswith(short[name])
        assert len(whole[name]) > len(short[name]) > 1000


@tables_only
def test_a_feed_a_file_and_a_trial_in_memory_agree(world, tmp_path):
    options = {"scene": world / "scene.toml", "known": world / "known.csv", "particles": 200}
    from_file = track(world / "observations.csv", tmp_path / "file", **options)
    with (world / "observations.csv").open("rb") as feed:
        assert tables_of(track(feed, tmp_path / "feed", **options)) == tables_of(from_file)
    tables, scene = simulate_roads(agents=40, steps=8, sensors="both", seed=2)
    rows, _ = follow_roads(tables, Job("counts", scene, settings={"particles": 200}))
    columns = ["mean", "low", "high"]
    np.testing.assert_allclose(rows[columns], from_file.occupancy()[columns], atol=6e-4)


def test_phones_and_counters_each_keep_their_own_times(follow):
    scene = street(8, idle=0, group_sizes=[1], agents=2, counters={"detection": 1})
    run = follow("1,6,1 4,0,0", scene, phones="time,id,x,y 0,ann,480,0 2.5,ann,320,0", forecast=[2])
    found = means(run)
    assert found.index.tolist() == [0, 1, 2.5, 4]
    for time, nodes in ((1, ["5", "6"]), (2.5, ["4", "5"]), (4, ["2", "3"])):
        np.testing.assert_allclose(found.loc[time, nodes], 1, atol=0.02)
    ahead = run.occupancy_forecasts().query("time == 4 and mean > 0.9")
    assert ahead["place"].tolist() == ["0", "1"]


@tables_only
def test_a_phone_at_the_start_does_not_excuse_its_holder_from_the_rendezvous(follow):
    scene = street(rendezvous=["5"], idle=0, group_sizes=[0, 1], agents=2)
    known, phones = "id,group a,g b,g", "time,id,x,y 0,a,160,0 0,b,240,0"
    found = means(follow("1,0,0", scene, known, phones))
    assert found.loc[1].tolist() == [0, 0, 0, 1, 1, 0]


@tables_only
def test_a_phone_where_nobody_was_expected_moves_its_holder(follow):
    scene, phones = street(idle=0, group_sizes=[1], agents=1), "time,id,x,y 2,a,400,0 2,b,0,0"
    with pytest.warns(InputWarning) as caught:
        run = follow("0,5,0 3,0,0", scene, "id,start a,1", phones)
    assert means(run)["4"][3] == 1
    said = " ".join(str(each.message) for each in caught)
    assert "1 phone reading(s) were far from" in said
    assert "everyone already has another id; the first was 'b'" in said


@pytest.mark.parametrize("form", FORMS[:2], ids=str)
@pytest.mark.parametrize(
    ("rows", "first"),
    [("0,2,1 1,2,5 2,2,0", "5 at '2' at time 1"), ("0,2,9000000", "9e\\+06"), ("0,2,3 0,3,3", "3")],
)
def test_a_count_that_cannot_be_explained_is_set_aside(rows, first, form, follow):
    with pytest.warns(InputWarning, match=f"1 count.* cannot be explained.*first was {first}"):
        run = follow(rows, **form)
    assert run.to_datatree()["sample_stats"]["unexplained"][0].sum() == 1


@tables_only
def test_a_count_where_nobody_can_be_is_a_false_alarm_if_there_are_any(follow):
    with pytest.warns(InputWarning, match="cannot be explained"):
        follow("0,5,1 1000000,5,1")
    assert means(follow("500,5,1", street(counters={"false_alarms": 0.5}, **ALONE)))["0"][500] == 4


@tables_only
def test_a_negative_count_is_missing(follow):
    with pytest.warns(InputWarning):
        negative, empty = (follow(f"0,2,2 1,2,{cell} 1,4,1 2,2,0") for cell in ("-1", ""))
    assert negative.occupancy().equals(empty.occupancy())
    assert not negative.occupancy().equals(follow("0,2,2 1,2,0 1,4,1 2,2,0").occupancy())


@pytest.mark.filterwarnings("ignore::ppl_abm.InputWarning")
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_with_every_count_missing_the_model_runs_alone(form, follow):
    with pytest.warns(InputWarning, match="every count is missing, so the model runs alone"):
        run = follow("0,2,-1 9,2,-1", **form)
    assert means(run)["0"][0] < 1 < 3 < means(run)["0"][9]
    assert "people" in run.to_datatree()["posterior"]


@tables_only
def test_an_unknown_sensor_refuses_a_file_and_is_skipped_in_a_feed(follow, tmp_path):
    scene = street(counters={"places": {"bridge": "2"}}, **ALONE)
    with pytest.raises(InputError, match=r"'brigde' is no counter.*did you mean 'bridge'"):
        follow("0,brigde,1", scene)
    feed = io.BytesIO(b"time,sensor,count\n0,brigde,1\n0,bridge,4\n")
    with pytest.warns(InputWarning, match=r"1 count\(s\) were skipped, since 'brigde'"):
        assert means(track(feed, tmp_path / "feed", scene=scene))["2"][0] == 4


@tables_only
def test_a_graph_in_pieces_is_followed_where_there_is_a_way_out(follow):
    with pytest.warns(InputWarning, match="in 2 pieces"):
        assert not means(follow("0,1,1 0,5,0", street(gaps=[3], **ALONE)))[["4", "5"]].any(
            axis=None
        )


@pytest.mark.filterwarnings("ignore:the road graph is in")
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scene": street(exits=[], **ALONE)}, "no way to an exit"),
        ({"scene": street(gaps=[3], **ALONE), "known": "id,start a,5"}, "line 2.*no way to an"),
        ({"scene": street()}, "cannot tell how many people"),
        ({"known": "id a b c d e"}, "line 6.*one more than the scene's 4"),
        ({"known": "id,start a,9"}, "start is '9', which is no node"),
        ({"known": "id,speed a,1"}, "unknown column 'speed'"),
        ({"known": "id,group,rendezvous a,g,1 b,g,2"}, "line 3.*another rendezvous"),
        ({"rows": "-1,2,0"}, "starts at time 0"),
        ({"method": "smc"}, "need the method correspondence"),
        ({"joint": True, "phones": "time,id,x,y 0,a,0,0"}, "takes no phones"),
        ({"settings": {"rolloff": 1}}, "rolloff is a setting of the joint form"),
    ],
)
def test_what_cannot_be_followed_is_refused(options, cause, follow):
    with pytest.raises(InputError, match=cause):
        follow(**{"rows": "0,2,1"} | options)


def test_a_run_that_has_not_mixed_says_so(follow):
    # Everyone is at one of two counters, and the paper's flips only go by way of neither.
    scene = street(exits=["0", "5"], agents=40, group_sizes=[1])

    def statistics(**settings):
        run = follow("9,0,18 9,5,18", scene, joint=True, settings={"rolloff": 10, **settings})
        return run.to_datatree()["sample_stats"]

    with pytest.warns(InputWarning, match=r"1 time\(s\) had a sampler that has not mixed"):
        hasty = statistics(most_thinning=1)
    patient = statistics()
    assert (hasty["unmixed"] == 1).all()
    assert (patient["unmixed"] == 0).all()
    assert hasty["ess_bulk"].max() < 100 <= patient["ess_bulk"].min()
    assert hasty["sweeps"].max() < patient["sweeps"].min()


@pytest.mark.parametrize("flags", [[], ["--joint"]], ids=str)
def test_from_simulate_to_report_with_the_chains_in_run_nc(flags, world, command, tmp_path):
    given = ["--scene", world / "scene.toml", "--known", world / "known.csv", "--chains", 3]
    tracked = command("track", world / "observations.csv", *given, "--out", tmp_path, *flags)
    assert tracked.status == 0
    scores = json.loads(command("score", tmp_path, "--truth", world / "truth.csv", "--json").out)
    assert scores["counted"]["coverage_90"] > 0.85
    assert 0 < scores["now"]["summed_error"] < 40
    assert command("report", tmp_path).status == 0
    assert (tmp_path / "report.html").exists()

    with xarray.open_datatree(tmp_path / "run.nc") as tree:
        statistics = tree["sample_stats"]
        assert tree["posterior"].sizes["chain"] == statistics.sizes["chain"] == 3
        assert ((statistics["r_hat"] > 0.98) & (statistics["r_hat"] <= 1.05)).all()
        assert (statistics["ess_bulk"] >= 100).all()
        assert ((statistics["acceptance_rate"] > 0) & (statistics["acceptance_rate"] < 1)).all()


def test_a_graphml_file_is_a_scene(shared, command, tmp_path):
    roads, made, run = shared / "data/roads/piedmont.graphml", tmp_path / "made", tmp_path / "run"
    options = ["--agents", 60, "--every", 15, "--observed", 0.1, "--out", made]
    assert command("simulate", "evacuation", "--scene", roads, *options).status == 0
    truth = pd.read_csv(made / "truth.csv")
    assert set(truth["behaviour"][truth["time"] == truth["time"].max()]) == {"exited"}
    options = ["--scene", made / "scene.toml", "--phones", made / "phones.csv", "--out", run]
    assert command("track", made / "observations.csv", *options, "--particles", 200).status == 0
    scores = json.loads(command("score", run, "--truth", made / "truth.csv", "--json").out)
    assert scores["now"]["coverage_90"] > 0.9
    assert command("report", run).status == 0
    refused = command(
        "track", made / "observations.csv", "--scene", roads, "--out", tmp_path / "no"
    )
    assert (refused.status, "no way to an exit" in refused.err) == (2, True)


@tables_only
def test_a_feed_beside_phones_resumes_with_all_of_its_later_counts(tmp_path):
    phones = pd.DataFrame({"time": range(6), "id": "a", "x": [400, 320, 240, 160, 80, 0], "y": 0})
    options = {"scene": street(**ALONE), "phones": phones, "particles": 200}

    def counts(times):
        return io.BytesIO(("time,sensor,count\n" + "".join(f"{t},0,1\n" for t in times)).encode())

    track(counts(range(3)), tmp_path / "cut", **options)
    resumed = track(counts(range(6)), tmp_path / "cut", resume=True, **options)
    assert tables_of(resumed) == tables_of(track(counts(range(6)), tmp_path / "whole", **options))

    track(pd.read_csv(counts(range(3))), tmp_path / "file", **options)
    with pytest.raises(InputError, match="already followed its phones to time 3"):
        track(pd.read_csv(counts(range(6))), tmp_path / "file", resume=True, **options)


@tables_only
def test_a_phone_far_from_every_road_is_skipped(follow):
    with pytest.warns(InputWarning, match=r"1 phone reading.* far from every road"):
        far = follow("0,0,1 1,0,2", phones="time,id,x,y 0,a,400,0 1,a,320,9000")
    assert means(far).equals(means(follow("0,0,1 1,0,2", phones="time,id,x,y 0,a,400,0")))


@tables_only
def test_clock_times_are_refused_and_notes_are_not(follow):
    with pytest.raises(InputError, match="has clock times, but on roads time counts"):
        follow("2026-03-01T08:00,0,1 2026-03-01T08:01,0,1")
    assert means(follow("0,0,0", known="id,start,notes a,5,slow"))["5"][0] >= 1


def test_an_unknown_sensor_is_named_with_its_file_and_time(follow):
    with pytest.raises(InputError, match=r"readings.csv, at time 2: the sensor 'bridge'"):
        follow("0,0,1 2,bridge,1")
