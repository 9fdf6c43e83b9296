import json
import os
import zipfile
from pathlib import Path


def unpack(name):
    """Extract a release's files into the current folder, with their modification times."""
    with zipfile.ZipFile(Path(__file__).with_name(name)) as archive:
        archive.extractall()
    for path, time in json.loads(Path("times.json").read_text()).items():
        os.utime(path, ns=(time, time))
