"""Read a Parquet file, whose columns have their types already."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from popzoo.data.errors import DataError
from popzoo.data.limits import check_memory, check_shape
from popzoo.data.names import tidy
from popzoo.data.origin import remember


def read_parquet(content: bytes, name: str) -> pd.DataFrame:
    """Return the table in a Parquet file. A named index becomes a column."""
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        check_shape(name, file.metadata.num_rows, file.metadata.num_columns, bytes_a_cell=16)
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        size = sum(group.total_byte_size for group in groups)
        check_memory(f"Reading {name}", 2 * size, "Load the part you need with pandas.")
        stored = file.read(use_threads=False)
        stored.validate(full=True)
        table = stored.to_pandas(date_as_object=False)
        named = [n for n in table.index.names if n is not None and n not in table.columns]
        table = (table.reset_index(named) if named else table).reset_index(drop=True)
    except DataError:
        raise
    except Exception as error:  # Damage can surface in the format, its metadata or pandas.
        raise DataError(
            f"{name} is not a readable Parquet file ({error}). Copy or export it again."
        ) from error
    table.columns = [tidy(column) for column in table.columns]
    return remember(table, name, np.arange(1, len(table) + 1), "row")
