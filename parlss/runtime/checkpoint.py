"""The checkpoint directory; docs/formats.md describes it.

Work is filed by trajectory and by block, never by rank, so any number of ranks can resume it.
Each file ends with a SHA-256 of its run, its name and its contents.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from parlss.core.arrays import Array, Arrays
from parlss.core.errors import ComputationError, InputError
from parlss.runtime.atomic import replacing, require_writable
from parlss.runtime.record import decode, encode
from parlss.runtime.space import WHOLE, Space

FORMAT, VERSION, MANIFEST = "parlss-checkpoint", 4, "checkpoint.json"


def _digest(run: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Manifest:
    """What `checkpoint.json` says of the run whose work a directory holds."""

    run: dict[str, Any]  # its settings and hashes, with which every file is sealed
    hashed_by: str = ""  # the release that hashed its model; formats before 4 do not say
    recognised: list[str] = field(default_factory=list)  # later releases' hashes of that model
    version: int = VERSION


def read_manifest(directory: str) -> Manifest | None:
    """Read a checkpoint's manifest, or give None if the directory holds no checkpoint yet."""
    folder = Path(directory)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        has_work = any(re.fullmatch(r"trajectory-\d+", path.name) for path in folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot use {directory}: {error.strerror}; choose another") from None
    require_writable(folder / MANIFEST)
    if not (folder / MANIFEST).exists() and not has_work:
        return None
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format"] == FORMAT and manifest["version"] > VERSION
        if not newer and manifest["sha256"] != _digest(manifest["run"]):
            raise ValueError
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder / MANIFEST} is damaged or missing, so the checkpoint cannot be trusted; "
            "remove the directory or choose another"
        ) from None
    if newer:
        raise InputError(
            f"the checkpoint in {directory} is of a newer parlss; upgrade to resume it"
        )
    hashed_by = manifest.get("hashed_by", "")
    return Manifest(manifest["run"], hashed_by, manifest.get("recognised", []), manifest["version"])


def write_manifest(directory: str, manifest: Manifest) -> None:
    stored = {"format": FORMAT, **vars(manifest), "version": VERSION}
    stored["sha256"] = _digest(manifest.run)
    with replacing(Path(directory) / MANIFEST) as file:
        file.write(json.dumps(stored, indent=1).encode())


def require_same_run(directory: str, old: Mapping[str, Any], run: Mapping[str, Any]) -> None:
    """Refuse a run that differs from the stored one, and say how it does."""
    changes = [
        f"{name} differs"
        if name.endswith("hash") or len(f"{old.get(name)}{run.get(name)}") > 80
        else f"{name} was {old.get(name)} and is now {run.get(name)}"
        for name in {**old, **run}
        if old.get(name) != run.get(name)
    ]
    if changes:
        raise InputError(
            f"the checkpoint in {directory} is of another run: {'; '.join(changes)}. "
            "Restore that, or choose another --checkpoint"
        )


def keep_only_states(directory: str) -> None:
    """Drop all the work that came after the trajectories' states."""
    folder = Path(directory)
    for path in [*folder.glob("trajectory-*/outcome"), *folder.glob("trajectory-*/work/*")]:
        if not path.name.startswith(("plan", "spin-up.", "trajectory.")):
            path.unlink()


def trajectories_in(directory: str) -> list[int]:
    """List the indices of the trajectories that have any work in a checkpoint."""
    names = (re.fullmatch(r"trajectory-(\d+)", path.name) for path in Path(directory).iterdir())
    return sorted(int(match[1]) for match in names if match)


class CheckpointStore:
    """Saves and loads the files of one trajectory, or of one named piece of work.

    Where the state is split across ranks, a file counts only if all of those ranks have their copy.
    """

    def __init__(
        self, directory: str, run: Mapping[str, Any], index: int | str, space: Space = WHOLE
    ) -> None:
        self._space = space
        # Named work starts from trajectory 0.
        self.trajectory = index if isinstance(index, int) else 0
        self._folder = Path(directory).absolute() / (
            index if isinstance(index, str) else f"trajectory-{index}"
        )
        self._work = self._folder if isinstance(index, str) else self._folder / "work"
        self._key = f"{_digest(run)}/{index}/"
        self.damaged = False

    def _seal(self, name: str, data: bytes) -> bytes:
        digest = hashlib.sha256(f"{self._key}{name}".encode())
        digest.update(data)
        return digest.digest()

    def _path(self, name: str) -> Path:
        return (self._folder if name in ("outcome", "witness") else self._work) / name

    def save(self, name: str, record: Mapping[str, Any]) -> None:
        data = encode(record)
        path = self._path(name)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ComputationError(
                f"cannot make {path.parent}: {error.strerror}; free some space"
            ) from None
        with replacing(path) as file:
            file.write(data)
            file.write(self._seal(name, data))

    @property
    def is_in_reach(self) -> bool:
        """Whether this process sees the checkpoint, as one on another host may not."""
        return (self._folder.parent / MANIFEST).exists()

    def load(self, name: str) -> dict[str, Any] | None:
        """Load the record of this name, or give None if it is absent or damaged."""
        record = self._own(name)
        return None if self._space.any(record is None) else record

    def _own(self, name: str) -> dict[str, Any] | None:
        path = self._path(name)
        if not path.exists():
            return None
        with contextlib.suppress(OSError):
            data = path.read_bytes()
            if self._seal(name, data[:-32]) == data[-32:]:
                return decode(data[:-32])
        self.damaged = True
        return None

    def pieces(self, kind: str) -> list[range]:
        """List the ranges of blocks that are stored for this kind of work.

        A * in it matches any text.
        """
        own = "/".join(sorted(path.name for path in self._work.glob("*")))
        names = self._space.broadcast(os.fsencode(own)).decode(errors="replace").split("/")
        pattern = re.escape(kind).replace(r"\*", ".*")
        found = (re.fullmatch(rf"{pattern}\.(\d+)-(\d+)", name) for name in names)
        return [range(int(match[1]), int(match[2])) for match in found if match]

    def save_piece(self, kind: str, blocks: range, rows: Arrays, carry: Array) -> None:
        self.save(f"{kind}.{blocks.start}-{blocks.stop}", {**rows, "carry": carry})

    def load_piece(self, kind: str, blocks: range) -> tuple[Arrays, Array] | None:
        rows = self.load(f"{kind}.{blocks.start}-{blocks.stop}")
        return None if rows is None else (rows, rows.pop("carry"))

    def clear_work(self) -> None:
        shutil.rmtree(self._work, ignore_errors=True)
