"""Matches the names in a user's data with the model's objectives."""

import re
from collections import Counter
from collections.abc import Sequence

from parlss.inputs.data.units import name_and_unit

NOISE_WORDS = ("noise", "std", "sd", "stderr", "err", "error", "sigma", "uncertainty")
ENTRY = re.compile(r"(.+?)\[([\d, ]+)\]")


class Names:
    """Knows the model's names, and those of their deviations, such as `T_noise`."""

    def __init__(self, names: Sequence[str]) -> None:
        self.objectives = list(names)
        self.noises = {f"{name}_{word}": name for name in names for word in NOISE_WORDS}
        self._known = {*names, *self.noises}
        counts = Counter(map(_plain, self._known))
        self._spellings = {_plain(x): x for x in self._known if counts[_plain(x)] == 1}

    def spelt(self, cell: str) -> str:
        """Spell a cell as the model does, where only a unit, capitals and spaces differ."""
        for text in (cell, name_and_unit(cell)[0], cell.rstrip(":")):
            if text in self._known:
                return text
            entry = ENTRY.fullmatch(text)
            name, index = (entry[1], f"[{entry[2]}]") if entry else (text, "")
            if name in self._known:
                return name + index
            if _plain(name) in self._spellings:
                return self._spellings[_plain(name)] + index
        return cell

    def is_objective(self, cell: str) -> bool:
        """Tell whether the cell names an objective, or an entry of one."""
        return self._stem(cell) in self.objectives

    def is_known(self, cell: str) -> bool:
        return self._stem(cell) in self._known

    def _stem(self, cell: str) -> str:
        name = self.spelt(cell)
        entry = ENTRY.fullmatch(name)
        return entry[1] if entry and name not in self._known else name


def _plain(name: str) -> str:
    return name.casefold().replace(" ", "_")
