"""Fits in formats 1 and 2, brought to today's. Only `load` imports this."""

from popzoo.inference.results.storage import Saved
from popzoo.legacy import usher, viability

_UPGRADES = {"PVA": viability.upgrade, "Usher": usher.upgrade}


def upgrade(saved: Saved) -> None:
    """Change `saved`, in place, so that today's code makes of it the model that was fitted."""
    if family := _UPGRADES.get(saved.specification["family"]):
        family(saved)
