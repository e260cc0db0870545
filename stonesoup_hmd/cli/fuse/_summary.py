"""What was read, and what came of fusing it."""

import csv
from collections.abc import Sequence
from pathlib import Path
from statistics import median_high

from ...bias import Bias
from ...reader.format import to_cell
from ._console import counted
from ._ground import clock
from ._plan import Plan, place_text
from ._recording import Recording
from ._sources import Source


def describe(source: Source) -> list[str]:
    """A heading for the file, and what was assumed in reading it."""
    contents = source.contents
    if not contents.rows_used:
        return [f"{source.name}: no rows"]
    kind = "latitude and longitude" if contents.geodetic else "x and y"
    kind += f" from {place_text(source.site)}" if source.site else ""
    pace = f", each reported about every {contents.interval:.3g} s" if contents.interval else ""
    return [
        f"{source.name}: {counted(len(source.tracks[0]), 'track')}{pace}",
        f"  It runs from {clock(contents.times[0])} to {clock(contents.times[-1])} UTC.",
        f"  It is {contents.axes}-D, in {kind}.",
        *(f"  {sentence}" for sentence in contents.assumptions),
    ]


def summarise(
    sources: Sequence[Source], plan: Plan, recording: Recording, suspicions: Sequence[str]
) -> list[str]:
    counts, lines = plan.centre.counts, []
    for source in sources:
        name, contents = source.name, source.contents
        refused = counts.get(name, {}).get("tracks_left_out", 0)
        share = recording.paired_rows[name] / max(recording.rows[name], 1)
        lines.append(
            f"{name}: {counted(contents.rows_used - refused, 'row')} used, "
            f"{contents.rows_left_out + refused:,} left out; "
            f"{counted(len(source.tracks[0]), 'track')}, paired {share:.0%} of the time"
        )
    count, paired = recording.track_count, len(recording.paired)
    lines.append(
        f"{counted(count, 'fused track')}, of which {paired:,} ({paired / count:.0%}) paired two "
        f"sources or more; usually {median_high(recording.sizes):,} at a time"
    )
    if plan.centre.bias_estimator is not None:
        for source in plan.sources:
            bias = (
                recording.biases.get(source.name) if recording.paired_rows[source.name] else None
            )
            lines.append(f"Bias of {source.name}: {_bias_text(bias)}")
    elif suspicions:
        lines += [f"Bias suspected: {text}; try --bias, or --reference" for text in suspicions]
    elif paired:
        lines.append("No bias is suspected. --bias makes a closer search.")
    return lines


def _bias_text(bias: Bias | None) -> str:
    if bias is None:
        return "not known, since too little of it could be compared with another file"
    text, (x, y) = str(bias), bias.pivot[:2]
    if "rotation" in text:
        return text.replace("°", f"° anticlockwise about x = {x:.0f}, y = {y:.0f}", 1)
    return text


def write_left_out(path: Path, sources: Sequence[Source]) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["source", "line", "cause"])
        for source in sources:
            for line, cause in source.contents.left_out.items():
                writer.writerow([to_cell(source.name), line, cause])
