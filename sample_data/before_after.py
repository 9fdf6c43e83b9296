"""Draw the manual's pictures of the sample: `python -m sample_data.before_after`.

The picture of film grain needs aomenc and dav1d.
"""

import tempfile
from pathlib import Path

from PIL import Image

from streamlev import Recipe, simplify_video
from streamlev.jobs.video.grain import write_grain_table
from streamlev.media.video.read.reader import VideoReader
from streamlev.report.preview import contact_sheet
from tests.support.av1_grain import decode, encode

HERE = Path(__file__).parent
SOURCE = HERE / "street.mp4"
FRAME, CROP = 30, (30, 90, 186, 210)


def draw(name, videos, zoom):
    tiles = []
    for caption, video in videos.items():
        with VideoReader(video) as reader:
            tile = list(reader.frames())[FRAME].to_image().crop(CROP)
        size = zoom * tile.width, zoom * tile.height
        tiles.append((caption, tile.resize(size, Image.Resampling.NEAREST)))
    contact_sheet(tiles, len(tiles)).save(HERE.parent / "docs/images" / name, optimize=True)


def before_and_after(folder):
    simplify_video(SOURCE, clean := folder / "clean.y4m", Recipe(preset="denoise"))
    draw("before_after.png", {"source": SOURCE, "denoised": clean}, zoom=3)


def film_grain(folder):
    recipe = Recipe(preset="denoise")
    simplify_video(SOURCE, clean := folder / "short.y4m", recipe, duration=2)
    write_grain_table(SOURCE, table := folder / "street.tbl", recipe)
    stream = encode(clean, folder / "street.ivf", "--cq-level=20", f"--film-grain-table={table}")
    plain, grainy = (decode(stream, grain=grain) for grain in (False, True))
    draw("grain.png", {"source": SOURCE, "AV1": plain, "AV1 with grain": grainy}, zoom=2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        before_and_after(Path(temporary))
        film_grain(Path(temporary))
