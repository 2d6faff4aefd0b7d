"""Sizes past which a table is refused at once. Each lies far above real use."""

from popzoo.data.errors import DataError

MAX_BYTES = 1_000_000_000
MAX_CELLS = 200_000_000
MAX_COLUMNS = 20_000
MAX_YEARS = 1000


def check_bytes(name: str, size: int) -> None:
    """Refuse a file, or what it unpacks to, by its size."""
    if size > MAX_BYTES:
        raise DataError(
            f"{name} holds {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
            "Split it, or load the part you need with pandas and pass the DataFrame."
        )


def check_shape(name: str, rows: int, columns: int) -> None:
    """Refuse a table by its shape, before its cells are allocated."""
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise DataError(
            f"{name} spans {rows:,} rows and {columns:,} columns; the limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. Remove stray cells far from the table, or split it."
        )
