"""Puts statements that read the same arrays into one pass, so that those are fetched once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from parlss.compiler.arrays.passes import Pass, pass_of
from parlss.compiler.arrays.statements import LARGE_PIECE, Statement, loads
from parlss.core.arrays import Array

MOST_FUSED = 6  # the most statements in one pass; the pointers of more would not stay in registers


@dataclass
class _Group:
    reads: set[int | str]
    writes: set[int | str]
    statements: list[Statement] = field(default_factory=list)
    whole: Pass | None = None  # a whole pass, in place of any statements

    def must_precede(self, other: "_Group") -> bool:
        return bool(self.writes & (other.reads | other.writes) or self.reads & other.writes)


class Fusion:
    """Collects the passes of one phase, which act as all that is added would in that order."""

    def __init__(self, lengths: Sequence[int]) -> None:
        self._lengths = lengths  # the lengths of the nodes
        self._groups: list[_Group] = []

    def add_whole(self, whole: Pass) -> None:
        """Add a pass that cannot be fused.

        It writes the first of its arrays, and reads the others.
        """
        self._groups.append(_Group(set(whole.arrays[1:]), {whole.arrays[0]}, whole=whole))

    def add(self, statement: Statement) -> None:
        sources = {load.source for load in loads(statement.expression)}
        new = _Group(set(sources), {statement.target}, [statement])
        earliest = len(self._groups)
        while earliest and not self._groups[earliest - 1].must_precede(new):
            earliest -= 1
        count = len(statement.places)
        if count < LARGE_PIECE:  # early, so that it holds no large one back
            self._groups.insert(earliest, new)
            return
        long = {x for x in sources if self._lengths[x] >= count}
        partners = [
            group
            for group in self._groups[earliest:]
            if 0 < len(group.statements) < MOST_FUSED and len(group.statements[0].places) == count
        ]
        best = max(partners, key=lambda group: len(group.reads & long), default=None)
        if best and best.reads & long:
            best.statements.append(statement)
            best.reads |= new.reads
            best.writes |= new.writes
        else:
            self._groups.append(new)

    def passes(self, lanes: Mapping[int | str, int], tables: Mapping[str, Array]) -> list[Pass]:
        return [x.whole or pass_of(x.statements, lanes, tables) for x in self._groups]
