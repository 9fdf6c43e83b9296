"""Draw docs/images/before_after.png from the sample: `python sample_data/before_after.py`."""

from pathlib import Path

from PIL import Image

from streamlev import simplify_frames
from streamlev.media.video.planes import PlaneLayout, to_frame, to_planes
from streamlev.media.video.read.reader import VideoReader
from streamlev.report.preview import contact_sheet

HERE = Path(__file__).parent
FRAME, CROP, ZOOM = 30, (30, 90, 186, 210), 3

if __name__ == "__main__":
    with VideoReader(HERE / "street.mp4") as reader:
        layout, frames = PlaneLayout.of(reader.first_frame), [to_planes(f) for f in reader.frames()]
    versions = {
        "source": frames,
        "simplified": list(simplify_frames(frames)),
    }
    tiles = []
    for caption, version in versions.items():
        tile = to_frame(version[FRAME], layout).to_image().crop(CROP)
        size = ZOOM * tile.width, ZOOM * tile.height
        tiles.append((caption, tile.resize(size, Image.Resampling.NEAREST)))
    contact_sheet(tiles, len(tiles)).save(
        HERE.parent / "docs/images/before_after.png", optimize=True
    )
