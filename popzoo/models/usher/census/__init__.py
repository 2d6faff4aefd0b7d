"""From a list of measured trees to counts by plot and size class."""
