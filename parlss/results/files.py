"""The HDF5 result file; docs/formats.md describes it.

Only the first rank opens the file. The others hand it their fields a few megabytes at a time.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.errors import InputError
from parlss.core.fields import Fields
from parlss.core.layout import Layout
from parlss.results import optimum, shadow
from parlss.results.grouping import by_entry, grouped
from parlss.results.hdf5 import writing
from parlss.results.result import Result
from parlss.runtime.atomic import PathLike, require_writable
from parlss.runtime.team import Team, team_of

FORMAT, VERSION = "parlss-result", 3
CHUNK = 2**19  # numbers
_PLAIN = (
    "warnings",
    "ranks",
    "steps",
    "solver",
    "seconds",
    "options",
    "versions",
    "regularization",
    "trust",
    "check_span",
    "route",
    "span",
    "stopped",
)
_SINCE = {"trust": 2, "check_span": 3, "route": 3, "span": 3, "stopped": 3}  # which version
_TABLES = ("sensitivity", "stderr", "unstable", "unstable_stderr", "check", "check_stderr")


def save_on(comm: Any, result: Result, path: PathLike, fields: bool) -> None:
    """Collective on an mpi4py communicator if `fields`; otherwise this rank alone saves."""
    if not fields:
        save(result, path, False, Team())
        return
    with team_of(comm) as team:
        save(result, path, True, team)


def save(result: Result, path: PathLike, fields: bool, team: Team) -> None:
    """Collective."""
    with team.together(alarm=False):
        if team.is_first:
            require_writable(path)
        own = _own_fields(result) if fields and (team.is_first or result.fields) else {}
    nodes = team.each(len(own.get("t", ())))
    with team.together(alarm=False):
        if not team.is_first:
            for array in own.values():
                for first in range(0, len(array), _rows(array)):
                    team.send(array[first : first + _rows(array)], 0)
            return
        incoming = _incoming(own, nodes, team)
        try:
            _write(result, path, own, int(nodes.sum()), incoming)
        finally:
            for _ in incoming:  # the senders would wait for ever
                pass


def _own_fields(result: Result) -> Arrays:
    """This rank's rows of each dataset, less the node that the next rank also has."""
    fields = result.require_fields()
    names = list(result.regularization)
    nodes = slice(None if fields.is_last else -1)
    own = {"t": fields.t[nodes], "u": fields.u[nodes]}
    own |= {f"v/{names.index(name)}": x[nodes] for name, x in sorted(fields.v.items())}
    return own | {f"eta/{names.index(name)}": x for name, x in sorted(fields.eta.items())}


def _rows(array: Array) -> int:
    return max(1, CHUNK // array[0].size)


def _incoming(own: Arrays, nodes: Array, team: Team) -> Iterator[tuple[str, int, Array]]:
    """Each rank's rows in turn: the dataset, where they go in it, and the rows."""
    total = int(nodes.sum())
    for rank in np.flatnonzero(nodes).tolist():
        offset = int(nodes[:rank].sum())
        for name, like in own.items():
            stop = min(offset + int(nodes[rank]), total - name.startswith("eta"))
            for first in range(offset, stop, _rows(like)):
                rows = team.receive(rank) if rank else like[first : first + _rows(like)]
                yield name, first, rows.reshape(-1, *like.shape[1:])


def _write(
    result: Result,
    path: PathLike,
    own: Arrays,
    nodes: int,
    incoming: Iterator[tuple[str, int, Array]],
) -> None:
    options, result = result.options, by_entry(result)
    shapes = {name: np.shape(x) for name, x in next(iter(result.sensitivity.values())).items()}
    layout = Layout(shapes)
    with writing(path) as (file, errors):
        file.attrs.update({"format": FORMAT, "version": VERSION, "note": result.note})
        described = {name: getattr(result, name) for name in _PLAIN} | {"options": options}
        for name, value in (
            described | {"objectives": list(result.mean), "parameters": shapes}
        ).items():
            file[f"about/{name}"] = json.dumps(value)
        for name in ("mean", "mean_stderr"):
            file[name] = list(getattr(result, name).values())
        for name in _TABLES:
            if rows := getattr(result, name):
                file[name] = [layout.flatten(row) for row in rows.values()]
        for name, array in result.history.items():
            file[f"history/{name}"] = array
        for name, like in own.items():
            shape = (nodes - name.startswith("eta"), *like.shape[1:])
            file.create_dataset(f"fields/{name}", shape, float)
        for name, first, part in incoming:
            if not errors:
                file[f"fields/{name}"][first : first + len(part)] = part


def load(path: PathLike, fields: bool = True) -> Any:
    """What is in a file that `--output` or `save` wrote. It needs no MPI.

    `fields=False` leaves any u, v and η on disk.
    """
    import h5py

    try:
        with open(path, "rb") as raw, h5py.File(raw, "r") as file:
            versions = {FORMAT: VERSION, **{x.FORMAT: x.VERSION for x in (shadow, optimum)}}
            newest = versions.get(file.attrs.get("format"))
            if newest is None:
                raise ValueError("it is not a result of parlss")
            if file.attrs["version"] > newest:
                raise InputError(f"{path} was written by a newer parlss; upgrade to read it")
            if file.attrs["format"] == optimum.FORMAT:
                return optimum.read_optimum(file)
            is_result = file.attrs["format"] == FORMAT
            return _read(file, fields) if is_result else shadow.read_shadow(file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}; give a file that --output wrote") from None


def _read(file: Any, fields: bool) -> Result:
    names = [*_PLAIN, "objectives", "parameters"]
    tables = [name for name in _TABLES if name in file or name in _TABLES[:2]]
    names = [
        x for x in names if _SINCE.get(x, 1) <= file.attrs["version"]
    ]  # a Result adds the rest
    about = {name: json.loads(file["about"][name][()]) for name in names}
    objectives = about.pop("objectives")
    layout = Layout({name: tuple(shape) for name, shape in about.pop("parameters").items()})
    for name in ("mean", "mean_stderr"):
        about[name] = dict(zip(objectives, file[name][()].tolist(), strict=True))
    for name in tables:
        about[name] = dict(zip(objectives, map(layout.split, file[name][()]), strict=True))
    segment = None
    if fields and "fields" in file:
        group = file["fields"]
        names = list(layout.shapes)
        v, eta = ({names[int(i)]: x[()] for i, x in group.get(k, {}).items()} for k in ("v", "eta"))
        segment = Fields(group["t"][()], group["u"][()], v, eta)
    history = {name: x[()] for name, x in file["history"].items()}
    return grouped(Result(**about, _history=history, _fields=segment))
