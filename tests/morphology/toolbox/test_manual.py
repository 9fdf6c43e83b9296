import runpy

import pytest

from streamlev import markers, pde, toolbox
from tests.support.command import ROOT

DOCS = ROOT / "docs"
OPERATORS = [
    f"{module.__name__.removeprefix('streamlev.')}.{name}"
    for module in (markers, pde, toolbox)
    for name in module.__all__
]


def test_the_gallery_is_what_its_script_writes():
    script = runpy.run_path(str(DOCS / "gallery" / "make.py"))
    assert (DOCS / "gallery.md").read_text("utf-8") == script["page"]()


@pytest.mark.parametrize(
    ("page", "exempt"),
    [
        ("gallery.md", ["pde.distance", "pde.volume"]),  # These give numbers, not pictures.
        # These are not from the papers.
        ("toolbox.md", ["markers.denoised", "markers.motion", "markers.temporal"]),
    ],
)
def test_every_operator_is_on_the_page(page, exempt):
    text = (DOCS / page).read_text("utf-8")
    assert [name for name in OPERATORS if name not in text] == exempt
