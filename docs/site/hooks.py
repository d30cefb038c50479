"""What MkDocs adds to the pages in docs/: the front page, the reference and the equations."""

import html
import re
from importlib import import_module
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
PACKAGES = ("ppl_abm", "ppl_abm.models", "ppl_abm.sensors", "ppl_abm.report", "inference")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    front = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=front))
    for package in PACKAGES:
        names = sorted(import_module(package).__all__, key=str.lower)
        content = "\n\n".join([f"# {package}", *(f"::: {package}.{name}" for name in names)])
        files.append(File.generated(config, f"reference/{package}.md", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"\.\./README\.md(?=[#)])", "index.md", markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """LaTeX becomes MathML, which a browser draws with no script."""

    def drawn(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            raise PluginError(f"{page.file.src_uri}: unknown LaTeX command in {latex}")
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return EQUATION.sub(drawn, content)
