"""Recordings with faults in them, through the reader and through the fuse command."""

import json
from datetime import datetime, timedelta

import fuse_support
import numpy as np
import pymap3d
import pytest
from fuse_support import START, save, table

from stonesoup_hmd import TrackFileReader
from stonesoup_hmd.functions.screening import STALE, WILD, paths

SITE = 50.78, -1.11
fuse = fuse_support.fuse


def velocity(ship):
    return (3 + 0.8 * (ship % 6)) * np.array([np.sin(ship), np.cos(ship)])


def place(ship, t):
    return np.array([2000.0 * (ship % 3), 2000.0 * (ship // 3)]) + velocity(ship) * t


def reports(period, sigma, stagger=0.0, end=180):
    """Rows of time, ship, x and y, for six ships on straight courses."""
    rng = np.random.default_rng(period)
    times = [(t + stagger * ship, ship) for t in range(0, end, period) for ship in range(6)]
    return np.array([[t, k, *rng.normal(place(k, t), sigma)] for t, k in times])


def ais(rows, header="", extra=lambda ship: []):
    lines = []
    for t, ship, x, y in rows:
        latitude, longitude, _ = pymap3d.enu2geodetic(x, y, 0, *SITE, 0)
        east, north = velocity(ship)
        motion = np.hypot(east, north) * 3600 / 1852, np.degrees(np.arctan2(east, north)) % 360
        mmsi, time = 235000000 + int(ship), START + timedelta(seconds=t)
        lines.append([time, mmsi, latitude, longitude, *motion, f"Ship {ship:g}", *extra(ship)])
    return save("ais.csv", "Time,MMSI,Lat,Lon,SOG,COG,Name" + header, lines)


def plain(rows, name="radar.csv"):
    lines = [[START + timedelta(seconds=t), int(k), x, y] for t, k, x, y in rows]
    return save(name, "time,id,x,y", lines)


def harbour(fuse, messages, scans=None):
    radar = plain(reports(5, 15) if scans is None else scans)
    return fuse(messages, radar, "--site", "radar:{},{}".format(*SITE))


def ids(run):
    return {row["id"] for row in run.rows}


def seconds(row):
    return (datetime.fromisoformat(row["time"].rstrip("Z")) - START).total_seconds()


def error(run):
    """The RMS distance from each fused row to the nearest ship."""
    found = np.array([[float(row["x"]), float(row["y"])] for row in run.rows])
    ships = np.array([[place(k, seconds(row)) for k in range(6)] for row in run.rows])
    return np.sqrt(((ships - found[:, None]) ** 2).sum(-1).min(1).mean())


def left_out(source):
    return [int(row["line"]) for row in table("out/left_out.csv") if row["source"] == source]


def paths_of(times, points, speed=np.nan):
    count = len(times)
    stated = np.full(count, speed), np.full(count, np.nan)
    return paths(np.asarray(times, float), np.zeros(count, int), points, *stated)


@pytest.mark.parametrize("speed, period, sigma", [(5, 10, 5), (120, 2, 15), (15, 0.1, 0.2)])
@pytest.mark.parametrize("offset", [600, 50_000])
@pytest.mark.parametrize("bad", [[0], [1], [0, 1], [12], [12, 13, 14], [5, 7, 20], [28], [28, 29]])
def test_wild_rows_are_found_wherever_they_are(speed, period, sigma, offset, bad):
    times = np.arange(30) * period
    points = np.random.default_rng(0).normal(np.outer(times, [speed, 0]), sigma)
    points[bad, 1] += offset
    assert paths_of(times, points).tolist() == [WILD * (row in bad) for row in range(30)]


@pytest.mark.parametrize("sigma", [0, 5, 200])
def test_honest_motion_is_left_alone(sigma):
    rng = np.random.default_rng(0)
    t = np.arange(200.0)
    uneven = np.cumsum(rng.exponential(4, 200))
    laps = 2 * np.pi * (t % 40) / 40
    for times, x, y in [
        (4 * t, 1500 * np.cos(0.8 * t), 1500 * np.sin(0.8 * t)),  # A turn at 6 g.
        (uneven, 3000 * np.cos(uneven / 20), 3000 * np.sin(uneven / 20)),
        (t, 100 * np.cos(laps), 100 * np.sin(laps)),  # The same places on each lap.
        (10 * t, 70 * np.abs(t - 100), 0 * t),  # A ferry goes back the way that it came.
        (t, 10 * (np.minimum(t, 50) + np.maximum(t - 120, 0)), 0 * t),  # It stops and goes on.
        (t, np.maximum(t - 150, 0) ** 2, 0 * t),  # It takes off.
        (180 * t, 0 * t, 0 * t),
    ]:
        assert not paths_of(times, rng.normal(np.column_stack([x, y]), sigma)).any()


def test_a_repeated_position_is_stale_only_if_the_target_is_moving():
    times, points = 10 * np.arange(6), np.zeros((6, 2))
    assert paths_of(times, points, speed=6).tolist() == [0, *[STALE] * 5]
    assert not paths_of(times, points, speed=0.2).any()


@pytest.mark.filterwarnings("ignore::stonesoup_hmd.FusionWarning")
def test_wild_rows_spoil_none_of_the_readers_estimates(tmp_path):
    rows, bad = reports(5, 15), [0, 60, 66, 215]
    clean = TrackFileReader(plain(np.delete(rows, bad, 0), tmp_path / "clean.csv")).contents
    rows[bad, 2] += 50_000
    dirty = TrackFileReader(plain(rows, tmp_path / "dirty.csv")).contents
    assert dirty.lines[dirty.paths == WILD].tolist() == [row + 2 for row in bad]
    assert dirty.whole_scans
    np.testing.assert_allclose(dirty.take(dirty.paths == 0).means, clean.means)
    np.testing.assert_allclose(dirty.take(dirty.paths == 0).covars, clean.covars)


def test_wild_rows_in_messages_and_scans_are_named_and_cost_nothing(fuse):
    messages, scans = reports(10, 5, 1.5), reports(5, 15)
    clean = harbour(fuse, ais(messages), scans)
    messages[[50, 56], 2] += 50_000
    scans[100, 2:], scans[9, 3] = 0, scans[9, 3] + 600
    run = harbour(fuse, ais(messages), scans)
    assert len(ids(run)) == len(ids(clean)) == 6 and error(run) < 1.1 * error(clean)
    assert (left_out("ais"), left_out("radar")) == ([52, 58], [11, 102])
    assert "line 52, of track '235000002'" in run.warned
    assert "ais: 106 rows used, 2 left out" in run.said


def test_a_track_of_a_lone_file_of_scans_keeps_its_id_through_a_wild_row(fuse):
    scans = reports(5, 15)
    scans[100, 2:] = 0
    assert len(ids(fuse(plain(scans)))) == 6


def test_a_frozen_ships_name_stays_with_the_radars_track(fuse):
    messages = reports(10, 5, 1.5)
    frozen = np.flatnonzero((messages[:, 1] == 4) & (messages[:, 0] > 60))
    messages[frozen, 2:] = messages[frozen[0], 2:]
    run = harbour(fuse, ais(messages))
    [named] = [row for row in run.last if row["name"] == "Ship 4"]
    assert json.loads(named["sources"]) == {"radar": "4"} and len(ids(run)) == 6
    assert left_out("ais") == (frozen[1:] + 2).tolist()


@pytest.mark.parametrize("write", [ais, plain])
def test_late_repeats_are_left_out(fuse, write):
    messages = reports(10, 5, 1.5)
    name = write(np.vstack([messages, messages + [25.5, 0, 0, 0]]))
    assert len(ids(fuse(name))) == 6
    assert left_out(name[:-4]) == list(range(110, 218))


@pytest.mark.parametrize("write", [ais, plain])
def test_two_targets_that_take_turns_under_one_id_are_both_shown(fuse, write):
    own = reports(10, 5)[::6]
    run = fuse(write(np.vstack([own, own + [4, 0, 2000, 0]])))
    assert len(ids(run)) == len(run.last) == 2 and "takes turns" in run.warned
    assert len({row["sources"] for row in run.rows}) == 1


def test_a_reused_id_is_cut_without_a_warning(fuse):
    scans = reports(5, 15)
    scans[120::6, 2] -= 3000
    run = fuse(plain(scans))
    assert len(ids(run)) == 7 and len(run.last) == 6 and not run.warned and not left_out("radar")
