"""Enters the runs of a checkpoint of parlss 0.3 in its ledger, so that later releases use them.

    python scripts/migrate_checkpoint.py DIR -m parlss fit model.py data.csv --checkpoint DIR
    python scripts/migrate_checkpoint.py DIR my_study.py

After the directory comes what you gave to Python when the checkpoint was written. Release 0.3 filed
its runs under a hash, and only its own planners know their parameters. So this takes that release
from the git history, and lets it replay your study on a copy of the checkpoint, until it asks for
a run that is not stored. It adds files to DIR, and changes and deletes none.
"""

import json
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

RELEASE = "c01d5f5"
ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("differences", "search")  # of `--response auto`, and of a search


def migrate(directory: Path, words: list[str]) -> int:
    """Replay a study, and enter its runs in the checkpoint. It gives their number."""
    manifest = json.loads((directory / "checkpoint.json").read_text())
    if manifest["run"].get("space_ranks", 1) > 1:
        sys.exit("the runs of a state that is split across ranks cannot be migrated")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        archive = subprocess.run(
            ["git", "archive", RELEASE, "parlss"], cwd=ROOT, capture_output=True
        )
        if archive.returncode:
            sys.exit(
                f"release 0.3 is not in this clone's history; run `git fetch --unshallow` in {ROOT}"
            )
        subprocess.run(["tar", "-x", "-C", scratch], input=archive.stdout, check=True)
        copy = shutil.copytree(directory, scratch / "checkpoint")
        (copy / "checkpoint.json").write_text(json.dumps(manifest | {"version": 3}))
        replay = [sys.executable, __file__, "--replay", str(scratch), *words]
        if subprocess.run(replay).returncode:
            sys.exit("release 0.3 could not replay that study, so the checkpoint is as it was")
        return _enter(directory, manifest["run"], sorted(scratch.glob("round-*.npz")))


def _enter(directory: Path, run: dict[str, Any], paths: list[Path]) -> int:
    """Write each round as the ledger would have: its request, and its batches."""
    from parlss.runs import batch, drift
    from parlss.runs.run import BINS, Runs
    from parlss.runtime.checkpoint import CheckpointStore

    folder = next((x for x in FOLDERS if (directory / x).is_dir()), None)
    if not folder:
        return 0
    store = CheckpointStore(str(directory), run, folder)
    number = max((piece.stop for piece in store.pieces("asked")), default=0)
    count = 0
    for path in [] if store.pieces("migrated") else paths:
        old = dict(np.load(path))
        spinup, steps, lanes, size = old["numbers"].tolist()
        runs = Runs(old["parameters"], old["seeds"], spinup, steps, lanes)
        batches = -(-runs.count // lanes)
        table = np.full((batches * lanes, batch.ROWS, old["bins"].shape[2]), np.nan)
        rows = table[: runs.count]
        rows[:, :BINS] = old["bins"] / old["weights"][:, None]
        rows[:, batch.MEAN] = old["bins"].sum(axis=1)
        rows[:, batch.SPREADS] = old["spreads"][:, None]
        rows[:, batch.LARGEST] = old["largest"]
        arrays = {
            "table": table.reshape(batches, lanes, *table.shape[1:]),
            "drift": np.zeros((batches, 2, len(drift.columns(size, table.shape[2])))),
        }
        is_stored = np.isfinite(arrays["table"][:, :, batch.MEAN]).any(axis=(1, 2))
        for i in np.flatnonzero(is_stored):
            own = {name: array[i : i + 1] for name, array in arrays.items()}
            store.save_piece(f"runs_{runs.key}", range(i, i + 1), own, np.zeros(0))
        if is_stored.any():
            store.save(f"asked.{number}-{number + 1}", vars(runs) | {"is_migrated": True})
            number += 1
            count += int(np.isfinite(rows[:, batch.MEAN]).any(axis=1).sum())
    store.save("migrated.0-1", {})
    return count


def _replay(scratch: Path, words: list[str]) -> None:
    """Run the study under release 0.3, and write down each round that it finds stored."""
    sys.path.insert(0, str(scratch))
    from parlss.brute_force import replicas  # type: ignore[import-not-found]
    from parlss.pipeline import options  # type: ignore[import-not-found]

    from parlss.runtime.budget import Budget

    rounds: list[Any] = []
    missing: list[Any] = []
    check, means, summed = options._check, replicas.Replicas.means, replicas.Replicas._means

    def redirected(name: str, value: Any) -> Any:
        if name in ("output", "plot"):
            return None
        return str(scratch / "checkpoint") if name == "checkpoint" else check(name, value)

    def not_stored(self: Any, runs: Any, part: range, carry: Any) -> Any:
        missing.append(runs)
        shape = len(part), self.dynamics.lanes, replicas.BINS + 2, self.dynamics.objectives
        return {"table": np.full(shape, np.nan)}, carry

    def noted(self: Any, runs: Any, table: Any) -> Any:
        found = summed(self, runs, table)
        if Path(self.loop.store._folder).parent == scratch / "checkpoint":  # not an inner check's
            indices = np.arange(runs.count)
            np.savez(
                scratch / f"round-{len(rounds):06}.npz",
                parameters=runs.parameters(indices),
                seeds=replicas.FIRST_START + runs.first_start + indices // (1 + runs.is_paired),
                numbers=[runs.spinup, runs.steps, self.dynamics.lanes, self.dynamics.size],
                bins=found.bins,
                weights=found.weights,
                spreads=table[:, replicas.BINS],
                largest=table[:, replicas.BINS + 1],
            )
            rounds.append(runs)
        return found

    def until_missing(self: Any, wanted: Any) -> Any:
        found = means(self, wanted)
        if missing:
            os._exit(0)  # the study would catch anything that is raised
        return found

    options._check = redirected
    replicas.Replicas._batches = not_stored
    replicas.Replicas._means = noted
    replicas.Replicas.means = until_missing
    Budget.left = lambda self: 1e9  # type: ignore[method-assign]
    if words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = words
        sys.path.insert(1, str(Path(words[0]).resolve().parent))
        runpy.run_path(words[0], run_name="__main__")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--replay"]:
        _replay(Path(sys.argv[2]), sys.argv[3:])
    elif len(sys.argv) < 3 or not Path(sys.argv[1], "checkpoint.json").is_file():
        sys.exit(__doc__)
    else:
        print(f"{migrate(Path(sys.argv[1]), sys.argv[2:])} runs were entered in the ledger")
