"""`ppl-abm what-if`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import ppl_abm
from ppl_abm.cli.options import Folder, Seed

AGAIN = "The run's own again, if its file is not found"


def what_if(
    run: Annotated[Path, Argument(metavar="RUN", help="A run on tracks or detections.")],
    out: Folder,
    seconds: Annotated[float, Option(metavar="S", help="How far to run on.")],
    at: Annotated[
        float | None, Option(metavar="TIME", help="When to start. Default: the run's last time.")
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
