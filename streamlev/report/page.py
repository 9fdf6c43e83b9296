"""The video page as text, for callers that have yet to use `write_video_page`."""

import tempfile
from pathlib import Path
from typing import Any

from streamlev.report.video_page import write_video_page


def render_page(*arguments: Any) -> str:
    with tempfile.TemporaryDirectory(prefix="streamlev-") as folder:
        write_video_page(path := Path(folder, "page.html"), *arguments)
        return path.read_text(encoding="utf-8")
