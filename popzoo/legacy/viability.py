"""Fits of the viability family in formats 1 and 2."""

from popzoo.inference.results.storage import Saved


def upgrade(saved: Saved) -> None:
    """Give each keyword the value that its default had."""
    options = saved.specification["options"]
    options.setdefault("observation", None)
    if options.get("growth") == "flexible":
        options["trend"] = False
    if options.get("site"):
        options["site_growth"] = "lasting"
