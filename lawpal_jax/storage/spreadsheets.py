"""Tables as CSV text that a spreadsheet will not run."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def _inert(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if is_formula else cell


def csv_text(frame: "pd.DataFrame") -> str:
    """A table without its index, in which labels stay text."""
    safe = frame.rename(columns=_inert)
    for column in safe.columns:
        if safe[column].dtype.kind == "O":
            safe[column] = safe[column].map(_inert)
    return str(safe.to_csv(index=False, lineterminator="\n"))
