"""Arrays and JSON values as bytes, for checkpoints and for messages. Nothing is pickled."""

import io
import json
from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any, TypeAlias

import numpy as np

from parlss.runtime.transport import Transport

# The values are arrays, dictionaries of arrays, or JSON values.
Record: TypeAlias = dict[str, Any]


def encode(record: Mapping[str, Any]) -> bytes:
    """Write a record as a NumPy .npz archive.

    The values that are not arrays go in its member `json`.
    """
    arrays: dict[str, Any] = {}
    plain = {}
    for name, value in record.items():
        if isinstance(value, np.ndarray):
            arrays[name] = value
        elif isinstance(value, dict) and any(isinstance(x, np.ndarray) for x in value.values()):
            arrays |= {f"{name}/{key}": x for key, x in value.items()}
        else:
            plain[name] = value
    text = json.dumps(plain, default=vars)
    buffer = io.BytesIO()
    np.savez(buffer, json=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def decode(data: bytes) -> Record:
    """Read the bytes of `encode`. A dataclass comes back as a dictionary."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    record = json.loads(arrays.pop("json").tobytes())
    for path, array in arrays.items():
        group, _, name = path.rpartition("/")
        holder = record.setdefault(group, {}) if group else record
        holder[name] = array
    return record


def broadcast_record(ranks: Transport, value: Any) -> Record:
    """Collective. Send the first rank's record, or the fields of its dataclass, to every rank."""
    record = vars(value) if is_dataclass(value) else value
    if ranks.size == 1:
        return record
    return decode(ranks.broadcast(encode(record) if ranks.is_first else b""))
