"""A centre with a bias estimator beside one without, on sound sources."""

from dataclasses import replace

from stonesoup.types.track import Track
from timing import Row, best_times

from stonesoup_hmd import BiasEstimator, FusionCentre
from stonesoup_hmd.experiments.scenes import SCENES, Simulation


def row(title, scene):
    run = Simulation(scene)
    reports = [
        (name, time, [Track([track.state], id=track.id) for track in tracks])
        for name, source in run.sources().items()
        for time, tracks in source
    ]
    reports.sort(key=lambda report: report[1])

    def fuse(estimator):
        centre = FusionCentre(run.predictor, bias_estimator=estimator)
        for report in reports:
            centre.receive(*report)

    on, off = best_times(lambda: fuse(BiasEstimator()), lambda: fuse(None), repeat=3)
    work, target = f"Bias estimator on, {title}", "at most twice the time"
    return Row(work, "the same with it off", on / off, target, on / off <= 2)


def rows():
    scene = SCENES["far_apart"]
    many = replace(scene, layout=replace(scene.layout, count=500), duration=20)
    return [
        row("20 targets and three sources", scene),
        row("a formation of which two sources see 70%", SCENES["patchy"]),
        row("500 targets and three sources", many),
    ]
