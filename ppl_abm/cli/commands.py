"""Each command passes its options to the function of `ppl_abm` that does the work.

A command's parameters have the names of that function's, so `locals()` on entry are its arguments.
"""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import ppl_abm
import ppl_abm.report
from ppl_abm.cli.options import (
    MODELS,
    Folder,
    Known,
    Learn,
    MethodSettings,
    ModelName,
    Noise,
    SceneFile,
    Seed,
    TimetableFile,
    name_and_value,
    named_files,
    reading_a_file,
)
from ppl_abm.estimation.job import PATH_SECONDS
from ppl_abm.parallel.netcdf import hide_dask
from ppl_abm.report.scores.table import print_scores

INTERRUPTED = 130
AGAIN = "The run's own again, if its file is not found"
RunFolder = Annotated[Path, Argument(metavar="DIR", help="A folder that track wrote.")]

app = typer.Typer(
    help="Online inference for agent-based crowd models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


@app.command()
def demo(out: Folder = Path("demo-run")) -> None:
    """Simulate a ticket hall, learn it, track a new crowd in it, and draw the result."""
    print_scores(ppl_abm.demo(out, progress=True))
    print(f"Picture: {out / 'demo.png'}")
    print(f"Open the report in a browser: {out / 'run' / 'report.html'}")


@app.command()
def simulate(
    model: Annotated[str, Argument(help=MODELS)],
    out: Folder,
    scene: SceneFile = None,
    agents: Annotated[
        int | None, Option(help="How many people. Default: 30, or 100 for evacuation.")
    ] = None,
    steps: Annotated[int | None, Option(help="Model steps. Default: until all have left.")] = None,
    every: Annotated[int | None, Option(help="Model steps between readings.")] = None,
    noise: Noise = None,
    observed: Annotated[
        float | None,
        Option(metavar="SHARE", help="The share who are tracked; beside counts, who have phones."),
    ] = None,
    sensors: Annotated[
        str | None,
        Option(
            metavar="LAYOUT",
            help="On roads: random, exit, rendezvous or both. "
            "On a floor: tracks, anonymous, counts or doors.",
        ),
    ] = None,
    counters: Annotated[int | None, Option(help="How many counters, on roads.")] = None,
    timetable: TimetableFile = None,
    seed: Seed = 0,
) -> None:
    """Simulate a crowd and noisy readings of it."""
    result = ppl_abm.simulate(**locals(), progress=True)
    print(f"Wrote {len(result.agents)} people and {len(result.observations)} readings to {out}")
    if result.sources:
        print(f"To follow them: {result.track_command(out)}")


@app.command()
@reading_a_file
def fit(
    tracks: Annotated[list[Path], Argument(help="Past tracks of one place: time,id,x,y.")],
    out: Annotated[Path, Option(metavar="SCENE.toml", help="The scene file to write.")],
    model: Annotated[
        str | None, Option(metavar="FILE.py:NAME", help="A variant, or a model with PyroSamples.")
    ] = None,
    gates: Annotated[
        Path | None, Option(metavar="SCENE.toml", help="Keep this scene's gates, floor and zones.")
    ] = None,
    floor: Annotated[Path | None, Option(metavar="FILE", help="WKT, GeoJSON or DXF.")] = None,
    noise: Annotated[
        float | None, Option(metavar="SD", help="The tracks' noise per axis. Default: learned.")
    ] = None,
    zones: Annotated[
        str | None,
        Option(metavar="GRID|SCENE.toml", help="Zones: a grid such as 4x4, or a scene's."),
    ] = None,
    seed: Seed = 0,
    read: Any = None,
) -> None:
    """Learn a scene of concourse, or of a variant, from past tracks."""
    scene = ppl_abm.fit(**locals(), progress=True)
    found = f"{len(scene.entrances)} entrances and {len(scene.exits)} exits"
    print(f"Wrote {out}: {found}, sensor noise {scene.sensor.noise:g}")


@app.command()
@reading_a_file
def track(
    readings: Annotated[
        list[str],
        Argument(
            help="Tracks, anonymous detections or counts; - for a live feed; or NAME=FILE for "
            "each of several sources."
        ),
    ],
    out: Folder,
    scene: SceneFile = None,
    model: ModelName = None,
    method: Annotated[
        str | None,
        Option(help="smc, ukf, enkf, rjukf or correspondence. Default: to suit the readings."),
    ] = None,
    joint: Annotated[
        bool, Option("--joint", help="The papers' form: one state for the crowd.")
    ] = False,
    known: Known = None,
    phones: Annotated[
        Path | None, Option(metavar="FILE", help="Tracks of a few people, beside counts.")
    ] = None,
    particles: Annotated[int | None, Option(help="Default: the method's; 256 for smc.")] = None,
    chains: Annotated[int | None, Option(help="Independent runs, pooled in the tables.")] = None,
    noise: Noise = None,
    forecast: Annotated[
        list[float] | None, Option(metavar="SECONDS", help="A horizon; may be repeated.")
    ] = None,
    timetable: TimetableFile = None,
    paths: Annotated[
        float, Option(metavar="SECONDS", help="Step each person forward to horizons up to this.")
    ] = PATH_SECONDS,
    guide: Annotated[
        str | None, Option(help="reading or prior for smc; cone or even for rjukf.")
    ] = None,
    jitter: Annotated[
        float | None,
        Option(metavar="SD", help="Noise on positions at each step. Default: automatic."),
    ] = None,
    settings: MethodSettings = None,
    learn: Learn = None,
    lag: Annotated[int, Option(help="Also write smoothed.csv, from this many later readings.")] = 0,
    seed: Seed = 0,
    wait: Annotated[
        float | None,
        Option(metavar="SECONDS", help="How long a feed's time stays open for rows out of order."),
    ] = None,
    retain: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Keep about this much of the past, and delete the rest."),
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on with the run in DIR.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a run in DIR.")] = False,
    workers: Annotated[int | None, Option(help="Run the chains on local Dask workers.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the chains on this Dask cluster.")
    ] = None,
    read: Any = None,
) -> None:
    """Estimate where everyone is, which exit they want, and where they will be."""
    options: dict[str, Any] = dict(locals(), forecast=forecast or (), learn=learn or ())
    options["settings"] = dict(map(name_and_value, settings or ()))
    options["readings"] = named_files(readings)
    if workers is None and scheduler is None and ":" not in f"{model}{method}":
        hide_dask()  # neither workers nor a user's code can need it
    try:
        run = ppl_abm.track(**options, progress=True)
    except KeyboardInterrupt:
        print("Stopped. The same command with --resume goes on from here.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    if reason := (used := run.record["settings"]).get("method_reason"):
        print(f"Used {used.get('filter', used['method'])}, since {reason}.", file=sys.stderr)
    if feed := run.record.get("feed"):
        lags = f"{feed['mean_lag']:.2f} s on average, {feed['worst_lag']:.2f} s at worst"
        print(f"The feed has ended. Its lag was {lags}.", file=sys.stderr)
    print(f"Wrote the run to {out}. To see it: ppl-abm report {shlex.quote(str(out))}")


@app.command()
def check(
    model: Annotated[str, Argument(help="A built-in name, or any model as file.py:Name.")],
    scene: SceneFile = None,
    method: Annotated[str | None, Option(help="As for track. Default: the model's usual.")] = None,
    sensor: Annotated[
        str | None, Option(metavar="FILE.py:Name", help="What reads a model that is no crowd.")
    ] = None,
    known: Known = None,
    agents: Annotated[int | None, Option(help="In each crowd. Default: 20, or 60.")] = None,
    start: Annotated[float, Option(help="The first time, for a model with a calendar.")] = 0.0,
    seed: Seed = 0,
) -> None:
    """Simulate a model, filter and calibrate it, and say whether its results can be trusted."""
    print(found := ppl_abm.check(**dict(locals())))
    raise typer.Exit(int(not found.trusted))


@app.command()
@reading_a_file
def score(
    run: RunFolder,
    truth: Annotated[Path, Option(metavar="FILE", help="The true tracks; on roads, time,id,node.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON, not a table.")] = False,
    read: Any = None,
) -> None:
    """Compare a run with the truth."""
    scores = ppl_abm.score(run, truth, read=read)
    if as_json:
        print(json.dumps(scores, indent=2))
    else:
        print_scores(scores)


@app.command()
def report(
    run: RunFolder,
    out: Annotated[Path | None, Option(metavar="FILE", help="Default: DIR/report.html.")] = None,
    limit: Annotated[
        list[str] | None,
        Option(metavar="[PLACE=]PEOPLE", help="A crowding limit; may be repeated."),
    ] = None,
) -> None:
    """Write a run as one HTML page that works offline."""
    page = ppl_abm.write_report(run, out, limits=ppl_abm.report.parse_limits(limit or []))
    print(f"Open the report in a browser: {page}")


@app.command()
@reading_a_file
def convert(
    file: Annotated[Path, Argument(help="Tracks, detections, counts, a floor or roads.")],
    read: Any = None,
) -> None:
    """Print a file as clean CSV, and on standard error what was understood."""
    ppl_abm.convert(file, read)


@app.command()
def what_if(
    run: Annotated[Path, Argument(metavar="RUN", help="A run on tracks or detections.")],
    out: Folder,
    seconds: Annotated[float, Option(metavar="S", help="How far to run on.")],
    at: Annotated[
        str | None, Option(metavar="TIME", help="Seconds, or a clock time. Default: the last.")
    ] = None,
    close: Annotated[
        list[str] | None, Option(metavar="GATE", help="Shut a gate; may be repeated.")
    ] = None,
    arrivals: Annotated[
        float, Option(metavar="FACTOR", help="Scales both scenarios' arrivals; 0 stops them.")
    ] = 1.0,
    surge: Annotated[float, Option(metavar="FACTOR", help="Scales the changed one's.")] = 1.0,
    scene: Annotated[
        Path | None, Option("--scene", metavar="SCENE", help="The changed one's scene.")
    ] = None,
    timetable: TimetableFile = None,
    draws: Annotated[int | None, Option(help="Futures of each. Default: 64 to 256.")] = None,
    model: Annotated[str | None, Option(metavar="FILE.py:Name", help=f"{AGAIN}.")] = None,
    method: Annotated[str | None, Option(metavar="FILE.py:Name", help=f"{AGAIN}.")] = None,
    known: Annotated[Path | None, Option(metavar="FILE", help=f"{AGAIN}.")] = None,
    seed: Seed = 0,
) -> None:
    """From a run's belief, run the crowd on as it is and as changed."""
    close = close or []
    print(*ppl_abm.what_if(**locals(), progress=True).findings, sep="\n")
    print(f"Open the report in a browser: {out / 'report.html'}")


@app.command()
def watch(
    run: Annotated[Path, Argument(metavar="RUN", help="A folder that track writes, or wrote.")],
    port: Annotated[int, Option(metavar="N", help="On 127.0.0.1. 0 picks a free one.")] = 8765,
) -> None:
    """Serve a page that follows a run as it is written, until Ctrl-C."""
    ppl_abm.watch(**locals())


@app.command()
def place(
    scene: Annotated[Path, Argument(help="A scene with roads, or a floor with zones.")],
    budget: Annotated[int, Option(metavar="N", help="How many counters, or cameras.")],
    out: Annotated[
        Path | None, Option(metavar="SCENE.toml", help="Write the scene with these counters.")
    ] = None,
    model: ModelName = None,
    agents: Annotated[int | None, Option(help="How many people a simulation has.")] = None,
    cameras: Annotated[
        bool, Option("--cameras", help="Add cameras that each see one zone, not counters.")
    ] = False,
    trials: Annotated[int, Option(help="Fresh simulations that judge the choice.")] = 8,
    seed: Seed = 0,
) -> None:
    """Recommend where to put counters or cameras, and try them against random places."""
    print(ppl_abm.place_counters(**locals(), progress=True).summary())


@app.command()
def compare(
    runs: Annotated[list[Path], Argument(metavar="DIR...", help="Runs on the same readings.")],
) -> None:
    """Rank runs by how well each predicted the next reading."""
    from ppl_abm.commands.compare import SHOWN, in_words

    table = ppl_abm.compare(runs)
    print(table[SHOWN].to_string(index=False, float_format="{:.1f}".format, na_rep="unknown"))
    print(*in_words(table), sep="\n")


@app.command()
@reading_a_file
def calibrate(
    readings: Annotated[Path, Argument(help="Tracks; or counts, for arrivals and stays.")],
    out: Folder,
    model: ModelName = None,
    scene: SceneFile = None,
    noise: Noise = None,
    known: Known = None,
    learn: Learn = None,
    method: Annotated[
        str | None, Option(help="ukf or smc. Default: ukf, wherever it is sound.")
    ] = None,
    settings: MethodSettings = None,
    chains: Annotated[int, Option(help="Independent runs of the sampler.")] = 4,
    draws: Annotated[int, Option(help="Effective draws in each chain.")] = 200,
    seed: Seed = 0,
    workers: Annotated[int | None, Option(help="Run the filters on local Dask workers.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the filters on this Dask cluster.")
    ] = None,
    read: Any = None,
) -> None:
    """Learn the posterior of the parameters that all agents share."""
    options: dict[str, Any] = dict(locals(), learn=learn or ())
    options["settings"] = dict(map(name_and_value, settings or ()))
    try:
        result = ppl_abm.calibrate(**options, progress=True)
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from the finished stages.", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    from ppl_abm.report.parameters import findings, summary

    shown = summary(result)[["median", "low", "high", "r_hat"]]
    print(
        shown.rename(columns={"low": "5%", "high": "95%"}).to_string(float_format="{:.3g}".format)
    )
    print(*findings(result), sep="\n")
    print(f"Wrote posterior.nc, scene.toml and report.html to {out}")
