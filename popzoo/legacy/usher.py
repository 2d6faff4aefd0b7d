"""Fits of the usher family in formats 1 and 2."""

from popzoo.inference.results.storage import Saved


def upgrade(saved: Saved) -> None:
    """Give each keyword the value that its default had."""
    saved.specification["options"].setdefault("variation", None)
