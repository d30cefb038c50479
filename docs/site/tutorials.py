"""Runs the tutorials, each in an empty folder, and keeps the results in build/tutorials."""

import argparse
import base64
import re
import tempfile
from pathlib import Path

import jupytext
import nbclient
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build/tutorials"


def run(page: Path, redraw: bool) -> None:
    """Raises if a cell fails, or if the page does not show one image for each plot."""
    notebook = jupytext.read(page)
    with tempfile.TemporaryDirectory() as folder:
        # A socket in the private folder, so that the kernel opens no port.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
        nbclient.execute(notebook, cwd=folder, timeout=900, config=config)
    BUILD.mkdir(parents=True, exist_ok=True)
    jupytext.write(notebook, BUILD / f"{page.stem}.ipynb")

    outputs = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", [])]
    plots = [output["image/png"] for output in outputs if "image/png" in output]
    shown = re.findall(r"^!\[.*\]\((.*)\)$", page.read_text(), re.MULTILINE)
    if len(plots) != len(shown):
        raise SystemExit(f"{page.name} draws {len(plots)} plots, but shows {len(shown)}")
    if redraw:
        for image, plot in zip(shown, plots, strict=True):
            (page.parent / image).write_bytes(base64.b64decode(plot))
    print(f"{page.name}: ran, with {len(plots)} plots")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--redraw", action="store_true", help="replace the images that they show")
    arguments = parser.parse_args()
    for page in arguments.pages:
        run(page, arguments.redraw)
