"""The fuse command's results are safe: from failure, from hostile text and from size."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import fuse_support
import numpy as np
import pytest
from fuse_support import page_data, scans
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

from stonesoup_hmd import TrackFileReader
from stonesoup_hmd.recording import _layers, narrator

HOSTILE = ["=1+1", "<b>x</b>", "</script><img src=x onerror=alert(1)>", "$\\nonsense{$", "\x1b[2J"]
fuse = fuse_support.fuse


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_an_input_is_never_overwritten(fuse):
    fuse(scans("a.csv"))
    before = contents("out")
    os.link("out/fused.csv", "alias.csv")
    for name in ("out/fused.csv", "alias.csv"):
        assert "would be overwritten" in fuse(name).warned and contents("out") == before


@pytest.mark.parametrize("fault", [PermissionError(13, "in use"), KeyboardInterrupt()])
@pytest.mark.parametrize("moment", ["fusing", "moving"])
def test_a_failed_run_leaves_earlier_results_whole(fuse, monkeypatch, fault, moment):
    fuse(scans("a.csv"))
    Path("out/fused.png").unlink()
    before, replace, faults = contents("out"), os.replace, [fault]

    def failing(source, target):
        if faults and Path(target).name == ("summary.txt" if moment == "moving" else "fused.csv"):
            raise faults.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    run = fuse(scans("b.csv"))
    assert run.status and run.warned.count("\n") == 1 and contents("out") == before


def test_text_from_files_stays_text(fuse, monkeypatch):
    texts, savefig = [], Figure.savefig

    def saving(figure, *args, **kwargs):
        texts.extend(text.get_text() for text in figure.findobj(Text))
        savefig(figure, *args, **kwargs)

    monkeypatch.setattr(Figure, "savefig", saving)
    run = fuse(scans("_$^$.csv", HOSTILE, labels=HOSTILE), scans("=b.csv", "vwxyz"), figure=True)
    assert not run.status and not run.warned and imread("out/fused.png").std() > 0.05
    assert {"=1+1", "<b>x</b>", "$\\nonsense{$", "_$^$"} <= set(texts)
    assert not [cell for row in run.rows for cell in row.values() if cell.startswith("=")]
    assert set(TrackFileReader("out/fused.csv").contents.metadata["name"]) == set(HOSTILE)
    page = Path("out/fused.html").read_text("utf-8")
    assert page.count("</script>") == 2 and "<b>" not in page and "<img" not in page
    assert set(HOSTILE[:4]) <= set(page_data()["sources"][0]["ids"])
    assert not re.search(r"https?:|\b(src|href)=\"", page)
    assert "\x1b" not in fuse("\x1b[2J\n.csv").warned


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_page_slides_and_shows_sources_in_a_browser(fuse, tmp_path):
    fuse(scans("a.csv", HOSTILE, labels=HOSTILE), scans("b.csv", "vwxyz"))
    user = """<script>
        slider.value = 3; slider.oninput();
        canvas.onpointermove({offsetX: left(30 - data.middle[0]), offsetY: down(2000 - data.middle[1])});
        draw();
    </script></body>"""  # noqa: E501
    page = tmp_path / "tried.html"
    page.write_text(Path("out/fused.html").read_text("utf-8").replace("</body>", user), "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom user-data-dir=profile"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), page.as_uri()]
    shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    assert "2026-03-14 12:00:03 UTC, 5 fused" in shown and "<b>" not in shown
    assert "from a: &lt;b&gt;x&lt;/b&gt;\nfrom b: w\n" in shown and "10.0 m/s, course 90°" in shown


def test_a_long_run_shows_progress_and_thins_only_its_pictures(fuse, monkeypatch):
    monkeypatch.setattr(_layers, "MOST_POINTS", 30)
    monkeypatch.setattr(narrator, "PATIENCE", 0)
    run = fuse(scans("a.csv", times=range(32)))
    assert len(run.rows) == 96
    assert all(words in run.warned for words in ("Reading a.csv", "Fusing 100%", "Writing"))
    times = np.array(page_data()["times"]) / 1000
    assert (times - times[0]).tolist() == [*range(0, 32, 4), 31]
