"""The `ppl-abm` command: a thin layer over the functions of `ppl_abm`."""

from __future__ import annotations

import gc
import json
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import ppl_abm
from ppl_abm.errors import InputError, InputWarning
from ppl_abm.report.score_table import print_scores

BAD_INPUT = 2

app = typer.Typer(
    help="Online inference for agent-based crowd models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

MODELS = "station, grand-central, concourse, or your own as file.py:Name."
Folder = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write.")]
SceneFile = Annotated[Path | None, Option("--scene", metavar="SCENE", help="A scene file.")]
Noise = Annotated[
    float | None,
    Option("--noise", metavar="SD", help="The sensor's noise per axis. Default: the scene's."),
]
Seed = Annotated[int, Option("--seed", help="The same seed gives the same result.")]


@app.command()
def demo(out: Folder = Path("demo-run")) -> None:
    """Simulate a ticket hall, learn it, track a new crowd in it, and draw the result."""
    print_scores(ppl_abm.demo(out, progress=True))
    print(f"Picture: {out / 'demo.png'}")


@app.command()
def simulate(
    model: Annotated[str, Argument(help=MODELS)],
    out: Folder,
    scene: SceneFile = None,
    agents: Annotated[int, Option(help="How many people enter.")] = 30,
    steps: Annotated[int | None, Option(help="Model steps. Default: until all have left.")] = None,
    every: Annotated[int | None, Option(help="Model steps between readings.")] = None,
    noise: Noise = None,
    observed: Annotated[float, Option(help="The share of people who are read.")] = 1.0,
    seed: Seed = 0,
) -> None:
    """Simulate a crowd and noisy readings of it."""
    result = ppl_abm.simulate(
        model,
        out,
        scene=scene,
        agents=agents,
        steps=steps,
        every=every,
        noise=noise,
        observed=observed,
        seed=seed,
        progress=True,
    )
    print(f"Wrote {len(result.agents)} people and {len(result.observations)} readings to {out}")


@app.command()
def fit(
    tracks: Annotated[Path, Argument(help="Past tracks: time,id,x,y.")],
    out: Annotated[Path, Option(metavar="SCENE.toml", help="The scene file to write.")],
    floor: Annotated[Path | None, Option(metavar="FILE", help="A floor plan in WKT.")] = None,
    noise: Annotated[
        float | None, Option(metavar="SD", help="The tracks' noise per axis. Default: learned.")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Learn a concourse scene from past tracks."""
    scene = ppl_abm.fit(tracks, out, floor=floor, noise=noise, seed=seed, progress=True)
    gates = f"{len(scene.entrances)} entrances and {len(scene.exits)} exits"
    print(f"Wrote {out}: {gates}, sensor noise {scene.sensor.noise:g}")


@app.command()
def track(
    readings: Annotated[Path, Argument(help="Readings: time,id,x,y.")],
    out: Folder,
    scene: SceneFile = None,
    model: Annotated[str | None, Option(help=f"{MODELS} Default: the scene's.")] = None,
    method: Annotated[str | None, Option(help="smc (the default), ukf, enkf or rjukf.")] = None,
    joint: Annotated[
        bool, Option("--joint", help="The papers' form: one state for the crowd.")
    ] = False,
    known: Annotated[
        Path | None, Option(metavar="FILE", help="A table of ids and their known attributes.")
    ] = None,
    particles: Annotated[
        int | None, Option(help="Default: 256 for smc, and 128 members for enkf.")
    ] = None,
    chains: Annotated[int, Option(help="Independent runs, pooled in the estimates.")] = 1,
    noise: Noise = None,
    forecast: Annotated[
        list[float] | None, Option(metavar="SECONDS", help="A horizon; may be repeated.")
    ] = None,
    guide: Annotated[
        str | None, Option(help="reading or prior for smc; cone or even for rjukf.")
    ] = None,
    jitter: Annotated[
        float | None,
        Option(metavar="SD", help="Noise on positions at each step. Default: automatic."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="A setting of the method; may be repeated."),
    ] = None,
    lag: Annotated[int, Option(help="Also write smoothed.csv, from this many later readings.")] = 0,
    seed: Seed = 0,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a run in DIR.")] = False,
) -> None:
    """Estimate where everyone is, which exit they want, and where they will be."""
    ppl_abm.track(
        readings,
        out,
        scene=scene,
        model=model,
        method=method,
        joint=joint,
        known=known,
        particles=particles,
        chains=chains,
        noise=noise,
        forecast=forecast or (),
        guide=guide,
        jitter=jitter,
        settings=dict(map(_name_and_value, settings or ())),
        lag=lag,
        seed=seed,
        overwrite=overwrite,
        progress=True,
    )
    print(f"Wrote the run to {out}")


@app.command()
def score(
    run: Annotated[Path, Argument(metavar="DIR", help="A folder that track wrote.")],
    truth: Annotated[Path, Option(metavar="FILE", help="The true tracks.")],
    as_json: Annotated[bool, Option("--json", help="Print JSON, not a table.")] = False,
) -> None:
    """Compare a run with the true tracks."""
    scores = ppl_abm.score(run, truth)
    if as_json:
        print(json.dumps(scores, indent=2))
    else:
        print_scores(scores)


@app.command()
def compare(
    runs: Annotated[list[Path], Argument(metavar="DIR...", help="Runs on the same readings.")],
) -> None:
    """Rank runs by how well each predicted the next reading."""
    print(ppl_abm.compare(runs).to_string(index=False, float_format="{:.1f}".format))


def _name_and_value(setting: str) -> tuple[str, str]:
    name, equals, value = setting.partition("=")
    if not equals:
        raise InputError(f"--set needs NAME=VALUE, not '{setting}'")
    return name.strip().replace("-", "_"), value.strip()


def main(arguments: list[str] | None = None) -> None:
    # At the usual threshold, looking for cycles among torch's modules takes seconds of a run.
    gc.set_threshold(200_000)
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="ppl-abm")
        except (ValueError, OSError) as error:
            if not _is_users_to_fix(error):
                raise
            print(f"error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)


def _show_warning(message: Warning | str, *_details: object, **_named: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _is_users_to_fix(error: Exception) -> bool:
    if isinstance(error, InputError | OSError):
        return True
    from inference import ModelError  # by now torch has been loaded anyway

    return isinstance(error, ModelError)
