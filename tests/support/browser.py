"""Opening a page in a real Chromium."""

import re
import shutil
from contextlib import contextmanager

import pytest

_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
needs_chromium = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")


@contextmanager
def opened(path):
    """The loaded page. It must fetch nothing, and log no message or error."""
    playwright = pytest.importorskip("playwright.sync_api")
    requests, complaints = [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)
        page = browser.new_page()
        page.on("request", lambda request: requests.append(request.url))
        # The page's own policy would block a fetch, and say so here.
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.goto(path.as_uri())
        yield page
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert complaints == []


def drag_divider(page, frame, share):
    """Drag a frame's divider to this share of its width. Returns where the picture is then cut."""
    slider = frame.locator(".slider")
    slider.scroll_into_view_if_needed()
    box = slider.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * share, box["y"] + box["height"] / 2)
    page.mouse.up()
    clip = frame.locator(".after").evaluate("image => getComputedStyle(image).clipPath")
    return float(re.search(r"([\d.]+)%", clip)[1]) / 100
