"""An Excel workbook's sheet, as the text that it would be if it were saved with tabs."""

import warnings
from collections.abc import Callable
from typing import Any, BinaryIO

from parlss.core.errors import InputError


def sheet_as_text(path: str, opened: Callable[[], BinaryIO], wanted: str | None) -> bytes:
    """Convert the sheet that is `wanted`, or else the only one that holds anything."""
    sheets = _sheets(opened, results=True)
    names = [name for name, rows in sheets.items() if any(map(any, rows))]
    names = [name for name in names if wanted in (None, name)]
    if len(names) != 1:
        raise InputError(f"name a sheet as {path}:NAME; the workbook has {', '.join(sheets)}")
    (name,) = names
    written = _sheets(opened, results=False)[name]
    for number, (row, formulas) in enumerate(zip(sheets[name], written, strict=True), start=1):
        if any(formula and not cell for cell, formula in zip(row, formulas, strict=True)):
            raise InputError(
                f"row {number} of {path} has a formula with no value; open the workbook and save "
                "it again, or write NA where a value is missing"
            )
    return "\n".join("\t".join(row) for row in sheets[name]).encode()


def _sheets(opened: Callable[[], BinaryIO], results: bool) -> dict[str, list[list[str]]]:
    """Give each sheet's cells as text, with the `results` of formulas or else the formulas."""
    import openpyxl

    with opened() as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of styles and extensions that it skips
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=results)
            found = {}
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state too small a range
                found[sheet.title] = [list(map(_text, row)) for row in sheet.values]
            return found
        except (KeyError, TypeError, SyntaxError) as error:
            raise ValueError("it is a damaged workbook") from error


def _text(cell: Any) -> str:
    return "" if cell is None else " ".join(str(cell).split())
