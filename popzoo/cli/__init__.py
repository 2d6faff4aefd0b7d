"""The ``popzoo`` command. Nothing heavy is imported until the arguments have been read."""

from popzoo.cli.run import main

__all__ = ["main"]
