"""Strong and weak scaling, along time and across trajectories.

    scripts/scaling.py local CSV       every point on this machine's cores, then the plot
    scripts/scaling.py measure CSV     one point, under mpiexec or srun; appends a row
    scripts/scaling.py plot CSV        the measured points beside a projection, as a .png

Run it with .venv/bin/python.
"""

import argparse
import csv
import itertools
import math
import resource
import subprocess
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import parlss
from parlss.model.loader import load_model
from parlss.results.figure import figure
from parlss.runtime.launch import world
from parlss.runtime.team import Team
from parlss.runtime.transport import Transport
from parlss.shadowing.kkt.schur import FAN

KINDS, AXES = ("strong", "weak"), ("time", "trajectories")
PHASES = ("setup", "pilot", "trajectory", "linearise", "solve")
STRONG_TRAJECTORIES = 4
VERSION = 1
Row = dict[str, Any]


def read(path: Path) -> list[Row]:
    if not path.exists():
        return []
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    text = ("model", "kind", "axis")
    return [{k: x if k in text else float(x) for k, x in row.items()} for row in rows]


def count_messages() -> Counter[str]:
    """From now on, tally the communications that this rank takes part in."""
    tally: Counter[str] = Counter()

    def counting(method: Any) -> Any:
        def counted(team: Team, values: Any, *rest: Any, **keywords: Any) -> Any:
            if team.size > 1:
                tally.update(messages=1, bytes=np.asarray(values).nbytes)
            return method(team, values, *rest, **keywords)

        return counted

    for name in ("_reduce", "broadcast", "gather", "scatter", "shift", "send"):
        setattr(Transport, name, counting(getattr(Transport, name)))
    return tally


def measure(arguments: argparse.Namespace) -> None:
    team, weak, model = Team(world()), arguments.kind == "weak", load_model(arguments.model)
    name = "".join(c if c.isalnum() else "_" for c in model.name)
    point = {"model": name, "kind": arguments.kind, "axis": arguments.axis, "ranks": team.size}
    if team.max(team.is_first and any(row.items() >= point.items() for row in read(arguments.csv))):
        return
    options: Row = {"time": arguments.time, "trajectories": 1}
    if arguments.axis == "trajectories":
        options["trajectories"] = team.size if weak else STRONG_TRAJECTORIES
    elif weak:
        options["time"] *= team.size
    tally, results = count_messages(), []
    for _ in range(1 + arguments.repeats):  # the first run compiles
        team.sum(0)
        tally.clear()
        results.append(parlss.sensitivity(model, scheme=arguments.scheme, **options))
    best = min(results[1:], key=lambda result: result.seconds["total"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    messages, volume, peak = team.max([tally["messages"], tally["bytes"], peak])
    start = time.perf_counter()
    for _ in range(100):
        team.sum(0)
    latency = (time.perf_counter() - start) / 100 / max(1, math.log2(team.size))
    row = point | options | {"blocks": math.ceil(best.steps / best.options["block"])}
    row |= {phase: best.seconds[phase] for phase in ("total", *PHASES)}
    row |= {"iterations": best.solver["iterations"], "messages": messages, "bytes": volume}
    row |= {"latency": latency, "peak_mb": peak, "version": VERSION}
    if team.is_first:
        with open(arguments.csv, "a", newline="") as file:
            writer = csv.DictWriter(file, list(row))
            if not file.tell():
                writer.writeheader()
            writer.writerow(row)
        print(f"{arguments.kind} {arguments.axis}, {team.size} ranks: {row['total']:.3f} s")


def projected(one: Row, widest: Row, ranks: int) -> float:
    """Seconds on this many ranks, from one rank's phases and the widest run's messages."""
    weak, count = one["kind"] == "weak", one["trajectories"]
    stretch = ranks if weak and one["axis"] == "time" else 1
    jobs = ranks if weak and one["axis"] == "trajectories" else count
    groups = min(jobs, ranks)
    team = min(ranks // groups, one["blocks"] * stretch)
    # A rank between two others does about twice the solver's work for each block.
    shared = one["linearise"] + one["solve"] * (2 if team > 2 else 1)
    links = 2 * FAN * math.log(team, FAN) * one["solve"] / one["blocks"]
    each = (one["pilot"] + stretch * (one["trajectory"] + shared / team) + links) / count
    hops = widest["messages"] * math.log2(ranks) + team - 1
    return one["setup"] + math.ceil(jobs / groups) * each + hops * widest["latency"]


def plot(arguments: argparse.Namespace) -> None:
    rows, path = read(arguments.csv), arguments.csv.with_suffix(".png")
    if len({row["model"] for row in rows}) != 1:
        sys.exit(f"{arguments.csv} must hold the measurements of one model")
    kinds = [kind for kind in KINDS if any(row["kind"] == kind for row in rows)]
    note = (
        "Points are measured. Dashed lines are a PROJECTION from one rank's phases and the "
        "measured message counts and latency; it leaves out contention for memory and network."
    )
    with figure(path, f"Scaling of {rows[0]['model']}", len(kinds), 2, [note]) as grid:
        for (left, right), kind in zip(grid, kinds, strict=True):
            draw(left, right, [row for row in rows if row["kind"] == kind])
    print(f"wrote {path}")


def draw(curve: Any, bars: Any, rows: list[Row]) -> None:
    weak, counts = rows[0]["kind"] == "weak", 2 ** np.arange(13)
    rows.sort(key=lambda row: (row["axis"], row["ranks"]))
    for colour, axis in zip(("C0", "C1"), AXES, strict=True):
        found = [row for row in rows if row["axis"] == axis]
        if not found or found[0]["ranks"] != 1:
            continue
        one, ranks = found[0], np.array([row["ranks"] for row in found])
        times = np.array([projected(one, found[-1], int(n)) for n in counts])
        ratios = one["total"] / np.array([row["total"] for row in found])
        curve.loglog(
            counts, times[0] / times * counts**weak, "--", color=colour, label=f"{axis}: projection"
        )
        curve.loglog(ranks, ratios * ranks**weak, "o", color=colour, label=f"{axis}: measured")
        label = "efficiency" if weak else "speed-up"
        print(f"{one['kind']} {axis}: {label} {ratios[-1]:.2f} on {ranks[-1]:.0f} ranks;",
              f"projected {times[0] / times[-1]:.3g} on {counts[-1]}")  # fmt: skip
    curve.loglog(counts, counts, color="0.8", lw=0.8, zorder=0)
    curve.set(
        xlabel="ranks",
        ylabel="work per second, over one rank's",
        title=f"{rows[0]['kind']} scaling",
    )
    curve.legend(fontsize=8)
    labels, bottom = [f"{row['axis'][:4]}\n{row['ranks']:.0f}" for row in rows], np.zeros(len(rows))
    for phase in PHASES:
        heights = np.array([row[phase] for row in rows])
        bars.bar(labels, heights, bottom=bottom, label=phase)
        bottom += heights
    bars.set(ylabel="seconds", ylim=(0, 1.35 * bottom.max()), title="phases, by axis and ranks")
    bars.legend(ncols=3, fontsize=8)


def local(arguments: argparse.Namespace) -> None:
    cores, python = psutil.cpu_count(logical=False) or 1, Path(sys.executable)
    counts = sorted({cores, *(2**i for i in range(cores.bit_length()))})
    shared = [f"--{name}={getattr(arguments, name)}" for name in ("model", "time", "repeats")]
    shared += [f"--scheme={arguments.scheme}"] * bool(arguments.scheme)
    for kind, axis, ranks in itertools.product(KINDS, AXES, counts):
        launch = [python.with_name("mpiexec"), "-n", str(ranks), python, __file__]
        point = ["measure", arguments.csv, "--kind", kind, "--axis", axis]
        subprocess.run([*launch, *point, *shared], check=True)
    plot(arguments)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("action", choices=["local", "measure", "plot"])
    parser.add_argument(
        "csv", type=Path, help="points that it already holds are not measured again"
    )
    parser.add_argument("--model", default="lorenz96", help="a built-in name or file.py[:name]")
    parser.add_argument("--time", type=float, default=2000, help="of one trajectory, on one rank")
    parser.add_argument("--scheme", help="as for a solve; a field needs auto")
    parser.add_argument("--repeats", type=int, default=5, help="the fastest is kept")
    parser.add_argument("--kind", choices=KINDS, default="strong")
    parser.add_argument("--axis", choices=AXES, default="time")
    parsed = parser.parse_args()
    warnings.simplefilter("ignore", parlss.ParlssWarning)
    try:
        {"local": local, "measure": measure, "plot": plot}[parsed.action](parsed)
    except parlss.ParlssError as error:
        sys.exit(f"scaling: {error}")
