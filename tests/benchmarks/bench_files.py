"""Reading a file of 1,000,000 rows beside one of 100,000. Run alone, it prints the raw figures."""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from timing import Row

from stonesoup_hmd.reader import TrackFileReader

SIZES = 100_000, 1_000_000
SHIPS = 500


def write_messages(path, count):
    """AIS messages, each at a time of its own. One in ten has no speed."""
    rng = np.random.default_rng(0)
    with open(path, "w") as file:
        file.write("Time,MMSI,Latitude,Longitude,COG,SOG,Name\n")
        for start in range(0, count, SHIPS):
            rows = start + np.arange(SHIPS)
            times = (np.datetime64("2026-03-14", "ms") + 20 * rows).astype(str)
            north = 50 + 9e-7 * rows + rng.normal(0, 5e-5, SHIPS)
            speeds = np.where(rng.random(SHIPS) < 0.1, 102.3, 9.7)
            file.writelines(
                f"{t},{235000000 + i},{lat:.6f},{i / 100:.6f},0.0,{speed},Ship {i}\n"
                for i, (t, lat, speed) in enumerate(zip(times, north, speeds))
            )


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(path):
    """Seconds of CPU and growth in peak memory: to read the file, then to yield its tracks too."""
    start, memory = time.process_time(), peak_megabytes()
    reader = TrackFileReader(path)
    reading = time.process_time() - start, peak_megabytes() - memory
    assert sum(len(tracks) for _, tracks in reader) == reader.contents.rows_used
    return *reading, time.process_time() - start, peak_megabytes() - memory


def figures():
    with tempfile.TemporaryDirectory() as folder:
        for count in SIZES:
            write_messages(path := Path(folder) / "ais.csv", count)
            # A process's peak memory never falls, so each size needs a new one.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                yield pool.submit(measure, path).result()


def rows():
    small, large = figures()
    works = [f"{what} to {do}" for do in ("read", "read and yield") for what in ("Time", "Memory")]
    return [
        Row(f"{work} 1,000,000 rows", "100,000 rows", b / a, "at most 12 times", b / a <= 12)
        for work, a, b in zip(works, small, large)
    ]


if __name__ == "__main__":
    for count, found in zip(SIZES, figures()):
        text = "{:,} rows: read in {:.2f} s and {:.0f} MB; with the tracks, {:.2f} s and {:.0f} MB"
        print(text.format(count, *found))
