"""What the pages share. Images are inlined, and a page may fetch nothing."""

import base64
import io
import os
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import jinja2
from PIL import Image

from streamlev.errors import InputError


def check_page_name(report: str | os.PathLike[str]) -> None:
    if not os.fspath(report).lower().endswith((".html", ".htm")):
        raise InputError(f"{report}: the report's name must end in .html")


def write_page(path: Path, template: str, summary: Mapping[str, Any], **values: Any) -> None:
    """Fill in a template, escaping all text. `summary` is as `--json` prints it."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["data_url"] = _data_url
    name = PurePath(summary["source"]).name
    page = environment.get_template(template).render(summary=summary, name=name, **values)
    # A file name need not be valid Unicode.
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def _data_url(image: Image.Image) -> str:
    file = io.BytesIO()
    image.save(file, "PNG")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
