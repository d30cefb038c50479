"""The `calibrate` command."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import ppl_abm
from ppl_abm.cli.commands import INTERRUPTED, app
from ppl_abm.cli.options import (
    MODELS,
    Folder,
    Learn,
    Noise,
    SceneFile,
    Seed,
    name_and_value,
    reading_a_file,
)


@app.command()
@reading_a_file
def calibrate(
    readings: Annotated[Path, Argument(help="Tracks: time,id,x,y.")],
    out: Folder,
    model: Annotated[str | None, Option(help=f"{MODELS} Default: the scene's.")] = None,
    scene: SceneFile = None,
    noise: Noise = None,
    known: Annotated[
        Path | None, Option(metavar="FILE", help="A table of ids and their known attributes.")
    ] = None,
    learn: Learn = None,
    method: Annotated[
        str | None, Option(help="ukf or smc. Default: ukf, wherever it honours the model.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="A setting of the method; may be repeated."),
    ] = None,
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
