"""A trajectory's states and shadowing direction, which a result keeps if it is asked to."""

from dataclasses import dataclass

from parlss.core.arrays import Array, Arrays


@dataclass(frozen=True)
class Fields:
    """Holds this rank's segment of the first trajectory. Neighbours share their end nodes."""

    t: Array  # (nodes,)
    u: Array  # (nodes, state)
    v: Arrays  # by parameter: (nodes, state, *the parameter's shape)
    eta: Arrays  # by parameter: (nodes − 1, *the parameter's shape)
    is_last: bool = True
