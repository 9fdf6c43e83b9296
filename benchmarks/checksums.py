"""What a resume's checksums add to a stack job, with the cheapest marker.

    python -m benchmarks.checksums

The peer is the same command with the CRC replaced by a constant. The two take turns. A busy
machine hides a difference this small, so one more run adds up the CPU time inside the CRC.
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measuring import usage
from benchmarks.stack import MEMORY, SIGMA, make_inputs, medians

COMMAND = "import runpy; runpy.run_module('streamlev', run_name='__main__')"
WAYS = {
    "with": COMMAND,
    "without": f"import imagecodecs; imagecodecs.deflate_crc32 = lambda *_: 1; {COMMAND}",
}
TIMED = f"""
import atexit, imagecodecs, pathlib, sys, time
spent, crc, report = [], imagecodecs.deflate_crc32, pathlib.Path(sys.argv[3]).with_name("share")

def timed(*arguments):
    began, value = time.thread_time(), crc(*arguments)
    spent.append(time.thread_time() - began)
    return value

imagecodecs.deflate_crc32 = timed
atexit.register(lambda: report.write_text(str(sum(spent) / time.process_time())))
{COMMAND}
"""


def level(script, source, name, slope, outputs):
    options = ["--sigma", SIGMA, "--slope", slope, "--memory", MEMORY, "--quiet"]
    return usage(sys.executable, "-c", script, "stack", source, outputs / name, *options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    print("| job | slope | seconds | × without | share of CPU time |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        tiff, store = make_inputs(Path(folder), 1 << 30)
        for source, name, slope in (
            (store, "o.zarr", 20),
            (store, "o.zarr", 0),
            (tiff, "o.tif", 20),
        ):
            ways = {way: partial(level, code, source, name, slope) for way, code in WAYS.items()}
            ours, peer = medians(folder, ways, runs).values()
            with tempfile.TemporaryDirectory(dir=folder) as outputs:
                level(TIMED, source, name, slope, Path(outputs))
                share = float(Path(outputs, "share").read_text())
            print(
                f"| {source.suffix[1:]} to {name[2:]} | {slope}"
                f" | {ours.seconds:.1f} | {ours.seconds / peer.seconds:.2f}"
                f" | {share:.1%} |"
            )


if __name__ == "__main__":
    main()
