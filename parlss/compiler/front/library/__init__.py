"""What NumPy's, SciPy's and Python's functions mean for traced numbers.

Importing it fills the tables that `dispatch` consults.
"""

from parlss.compiler.front.library import (
    algebra,
    arrays,
    complexes,
    elementary,
    fourier,
    masks,
    special,
)

__all__ = ["algebra", "arrays", "complexes", "elementary", "fourier", "masks", "special"]
