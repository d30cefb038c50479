"""Filling the pages in `assets`, which share the frame `page.html`."""

import base64
import gzip
import hashlib
import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jinja2

from ppl_abm.report import palette


def scripted(template: str, scripts: Sequence[str], data: dict[str, Any], **values: Any) -> str:
    """A filled template, with those scripts as one module, and the `data` that they read."""
    script = "\n".join(_asset(f"{name}.js") for name in scripts)
    return filled(
        template,
        **values,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=_packed(data),
    )


def filled(template: str, **values: Any) -> str:
    """A page of `assets`, with its text escaped and with the `style` that all pages share."""
    colours = "".join(f"--{name}: {colour};" for name, colour in palette.BY_NAME.items())
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    style = f":root {{{colours}}}\n{_asset('report.css')}"
    return environment.get_template(template).render(
        page=template.removesuffix(".html"), style=style, **values
    )


def _asset(name: str) -> str:
    return (files("ppl_abm.report") / "assets" / name).read_text(encoding="utf-8")


def _packed(data: dict[str, Any]) -> str:
    """Base 64 also keeps a user's text from ever being read as markup."""
    text = json.dumps(data, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=4, mtime=0)).decode()
