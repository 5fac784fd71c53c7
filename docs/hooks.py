"""What MkDocs needs beyond its settings, so that the pages can stay plain Markdown."""

import html
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

MODELS = Path(__file__).parent.parent / "models"


class Examples(griffe.Extension):
    """Only under the plural heading are the lines of a doctest shown as code."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("Example:\n", "Examples:\n")


def on_files(files: Any, config: Any) -> Any:
    for script in MODELS.glob("*.py"):
        files.append(File.generated(config, f"models/{script.name}.txt", abs_src_path=str(script)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\(\.\./(models/\w+\.py)\)", r"](\1.txt)", markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Equations become MathML, which a browser draws without any script."""

    def drawn(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(
        r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', drawn, content, flags=re.S
    )
