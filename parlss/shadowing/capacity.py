"""Refuses a run that memory or PETSc's indices cannot hold, before it allocates."""

from dataclasses import dataclass

from parlss.core.errors import InputError, TooLarge
from parlss.core.grid import Grid
from parlss.shadowing.kkt import petsc
from parlss.shadowing.schemes import SCHEMES
from parlss.shadowing.schemes.base import Scheme, Sizes

# The measured number of vectors that MINRES, the refinement and the probes hold.
VECTORS_PER_BLOCK = 30
WORKING_COPIES = 8  # the copies of the tangents that the block under way needs


@dataclass(frozen=True)
class Demand:
    """Describes the size of one trajectory, from which its memory follows."""

    sizes: Sizes
    grid: Grid
    ranks: int = 1
    objectives: int = 1
    parameters: int = 0
    copies: int = 1  # how many copies of the matrices are held at once

    @property
    def own_blocks(self) -> int:
        return -(-self.grid.blocks // self.ranks)

    def bytes_under(self, scheme: type[Scheme]) -> float:
        footprint = scheme.footprint(self.sizes)
        m = footprint.unknowns
        vectors = 3 * self.sizes.columns + 2 * self.objectives + VECTORS_PER_BLOCK
        per_block = self.copies * footprint.matrices * m**2 + vectors * m + footprint.other_numbers
        per_block += 2 * self.sizes.state
        once = WORKING_COPIES * (m + self.sizes.columns) * (self.sizes.state + self.parameters)
        return 8.0 * (self.own_blocks * per_block + once)


def require_memory(scheme: type[Scheme], demand: Demand, free_bytes: float) -> None:
    need = demand.bytes_under(scheme)
    if need <= free_bytes:
        return
    smaller = [name for name, other in SCHEMES.items() if demand.bytes_under(other) < need]
    other_schemes = "".join(f"--scheme {name}, " for name in smaller)
    raise TooLarge(
        f"the {scheme.name} scheme needs about {need / 1e9:.3g} GB of memory on each rank, and "
        f"{free_bytes / 1e9:.3g} GB is free; use {other_schemes}"
        "more nodes, or a shorter --time with more --trajectories"
    )


def require_indices(scheme: type[Scheme], demand: Demand) -> None:
    footprint = scheme.footprint(demand.sizes)
    m = footprint.unknowns
    rows = demand.grid.blocks * (2 * m + 1)
    largest = max(rows, demand.own_blocks * (m + 2) * m * footprint.entries * demand.copies)
    if largest > petsc.largest_index():
        raise InputError(
            f"the KKT matrix needs indices up to {largest:.2g}, beyond this PETSc's "
            f"{petsc.largest_index():.2g}; split --time among --trajectories, use --solver "
            "direct, or build PETSc with 64-bit indices"
        )
