"""What all the public classes share: their text, their HTML for a notebook, and their JSON."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from parlss.core.text import html_page, table, wrapped


class Report(ABC):
    """Shows a title, a table and a note. Each subclass is a dataclass, and has `warnings`."""

    def _title(self) -> str:
        return ""

    @abstractmethod
    def _rows(self) -> list[list[str]]:
        """Give the cells of the table."""

    def _note(self) -> str:
        return ""

    def _warnings(self) -> list[str]:
        return self.warnings  # type: ignore[attr-defined]

    def _keys(self) -> list[str]:
        """List the attributes that go into the JSON."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return [field.name for field in fields if not field.name.startswith("_")]

    def to_dict(self) -> dict[str, Any]:
        """Give what `--json` prints. A number that is not finite is None."""
        return {key: jsonable(getattr(self, key)) for key in self._keys()}

    def __repr__(self) -> str:
        parts = self._title(), table(self._rows()), wrapped(self._note())
        return "\n\n".join(filter(None, parts))

    def _repr_html_(self) -> str:
        notes = filter(None, [self._note(), *self._warnings()])
        return html_page(self._title(), self._rows(), list(notes))


def jsonable(x: Any) -> Any:
    """Convert to plain JSON values, with None for NaN."""
    if isinstance(x, np.ndarray | np.generic):
        return jsonable(x.tolist())
    if dataclasses.is_dataclass(x):
        return jsonable(vars(x))
    if isinstance(x, dict):
        return {key: jsonable(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        return [jsonable(value) for value in x]
    return None if isinstance(x, float) and not np.isfinite(x) else x
