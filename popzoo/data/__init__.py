"""Users' files as checked tables, and the bundled data sets."""

from popzoo.data.datasets import load
from popzoo.data.errors import DataError
from popzoo.data.histories import read_inp, read_pao
from popzoo.data.inventory import read_inventory
from popzoo.data.reader import as_table, read

__all__ = ["DataError", "as_table", "load", "read", "read_inp", "read_inventory", "read_pao"]
