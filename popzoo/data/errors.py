"""The error for a table that cannot be used."""


class DataError(ValueError):
    """A file or table cannot be used as given. The message names the place and the way out."""
