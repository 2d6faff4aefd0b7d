"""Fits of the usher family in formats 1 and 2."""

from popzoo.inference.results.storage import Saved


def upgrade(saved: Saved) -> None:
    """Give each keyword the value that its default had.

    Their tables have no sums of diameters, so their forecasts stay the matrix's.
    """
    options = saved.specification["options"]
    options |= {"variation": options.get("variation"), "dispersal": 0}
    if options["variation"]:  # over unequal periods, recruits added up at the fitted rates
        saved.table.attrs["compounded"] = True
