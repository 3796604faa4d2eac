"""Write tables as CSV text in which a spreadsheet will not take a label for a formula."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def _inert(cell: object) -> object:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would run."""
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{cell}" if is_formula else cell


def csv_text(frame: "pd.DataFrame") -> str:
    """A table as CSV text, without its index, and with any label that is like a formula escaped."""
    safe = frame.rename(columns=_inert)
    for column in safe.columns:
        if safe[column].dtype.kind == "O":
            safe[column] = safe[column].map(_inert)
    return str(safe.to_csv(index=False, lineterminator="\n"))
