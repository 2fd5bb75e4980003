"""The HDF5 file of a `Result`; docs/formats.md describes it.

Only the first rank opens the file. The others hand it their fields a few megabytes at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.fields import Fields
from parlss.core.findings import is_voiding
from parlss.core.layout import Layout
from parlss.core.table import BY_ENTRY, BY_NAME, MEANS, Table
from parlss.results import hdf5
from parlss.runtime.atomic import PathLike, require_writable
from parlss.runtime.team import Team

FORMAT, VERSION = "parlss-result", 4
CHUNK = 2**19  # numbers
# The attributes of a result that are stored as they are.
ABOUT = (
    *("warnings", "ranks", "steps", "solver", "seconds", "options", "versions"),
    *("regularization", "stopped"),
)


@dataclass(frozen=True)
class Contents:
    table: Table
    about: dict[str, Any]
    history: Arrays
    fields: Fields | None  # this rank's part of them
    runs: Arrays


def write(contents: Contents, note: str, path: PathLike, team: Team) -> None:
    """Collective. Write the file on the first rank, while the others send it their fields."""
    with team.together(alarm=False):
        if team.is_first:
            require_writable(path)
    own = _datasets_of(contents.fields, contents.table.names) if contents.fields else {}
    nodes = team.each(len(own.get("t", ())))
    with team.together(alarm=False):
        if not team.is_first:
            for array in own.values():
                for first in range(0, len(array), _rows(array)):
                    team.send(array[first : first + _rows(array)], 0)
            return
        incoming = _incoming(own, nodes, team)
        attributes = {"format": FORMAT, "version": VERSION, "note": note}
        writing = hdf5.writing(path, attributes, _arrays(contents), _about(contents))
        try:
            with writing as (file, errors):
                for name, like in own.items():
                    count = _length(name, nodes)
                    file.create_dataset(f"fields/{name}", (count, *like.shape[1:]), float)
                for name, first, part in incoming:
                    if not errors:
                        file[f"fields/{name}"][first : first + len(part)] = part
        finally:
            for _ in incoming:  # the senders would wait for ever
                pass


def _arrays(contents: Contents) -> Arrays:
    arrays = {key: x for key, x in contents.table.arrays().items() if key not in BY_NAME}
    arrays |= {f"runs/{name}": x for name, x in contents.runs.items()}
    return arrays | {f"history/{name}": x for name, x in contents.history.items()}


def _about(contents: Contents) -> dict[str, Any]:
    table = contents.table
    about = contents.about | {"objectives": table.labels, "parameters": table.parameters.shapes}
    for key in BY_NAME:
        rows = [dict(zip(table.names, row, strict=True)) for row in getattr(table, key).tolist()]
        about[key] = dict(zip(table.labels, rows, strict=True))
    return about


def _datasets_of(fields: Fields, names: list[str]) -> Arrays:
    """Give this rank's rows of each dataset, without the node that the next rank also has."""
    nodes = slice(None if fields.is_last else -1)
    own = {"t": fields.t[nodes], "u": fields.u[nodes]}
    own |= {f"v/{names.index(name)}": x[nodes] for name, x in sorted(fields.v.items())}
    return own | {f"eta/{names.index(name)}": x for name, x in sorted(fields.eta.items())}


def _length(dataset: str, nodes: Array) -> int:
    """Count a dataset's rows, given each rank's nodes. η has one for each block between nodes."""
    total = int(nodes.sum())
    return total - 1 if dataset.startswith("eta") else total


def _rows(array: Array) -> int:
    return max(1, CHUNK // array[0].size)


def _incoming(own: Arrays, nodes: Array, team: Team) -> Iterator[tuple[str, int, Array]]:
    """Receive each rank's rows in turn, as the dataset's name, their place in it, and the rows."""
    for rank in np.flatnonzero(nodes).tolist():
        offset = int(nodes[:rank].sum())
        for name, like in own.items():
            stop = min(offset + int(nodes[rank]), _length(name, nodes))
            for first in range(offset, stop, _rows(like)):
                rows = team.receive(rank) if rank else like[first : first + _rows(like)]
                yield name, first, rows.reshape(-1, *like.shape[1:])


def read(file: Any, with_fields: bool) -> Contents:
    """Read a file of any version. What an earlier one lacks is left blank."""
    about = hdf5.about_in(file)
    options = about["options"]
    shapes = options.get("shapes", {})
    names = options["objective"] if shapes else about["objectives"]
    objectives = Layout({name: tuple(shapes.get(name, ())) for name in names})
    varied = {name: tuple(shape) for name, shape in about["parameters"].items()}
    parameters = Layout(varied, options.get("nesting"))
    blank = Table.blank(objectives, parameters, options.get("response", "shadowing"))
    if not any(map(is_voiding, about["warnings"])):
        blank.trust[:] = "partial"
    stored = hdf5.arrays_in(file)
    arrays = {key: stored[key] for key in (*MEANS, "sensitivity", "stderr")}
    arrays |= {key: stored[key] for key in BY_ENTRY if key in stored}
    for key in (key for key in BY_NAME if key in about):
        rows = [list(about[key][label].values()) for label in blank.labels]
        arrays[key] = np.array(rows, dtype=getattr(blank, key).dtype)
    table = Table(objectives, parameters, **blank.arrays() | arrays)
    fields = _read_fields(file["fields"], table.names) if with_fields and "fields" in file else None
    known = {name: about[name] for name in ABOUT if name in about}
    runs = hdf5.arrays_in(file.get("runs", {}))
    return Contents(table, known, hdf5.arrays_in(file["history"]), fields, runs)


def _read_fields(group: Any, names: list[str]) -> Fields:
    def by_parameter(key: str) -> Arrays:
        return {names[int(i)]: x for i, x in hdf5.arrays_in(group.get(key, {})).items()}

    return Fields(group["t"][()], group["u"][()], by_parameter("v"), by_parameter("eta"))
