"""Refusing a grid that is too large for this machine, before any work is done."""

import os
from pathlib import Path

import numpy as np

from popzoo.inference.errors import ModelError
from popzoo.models.spatial.grid import Grid, cover, step_at

_GIGABYTE = 2**30
_ASSUMED = 16 * _GIGABYTE  # where the system does not say
DRAWS = 1000


def bytes_needed(shape: tuple[int, int], years: int) -> float:
    """Estimate the peak memory of a Laplace fit, with its draws."""
    nodes, side = float(shape[0] * shape[1]), min(shape)
    factor = nodes * max(13.5 * np.log2(side) - 27, 16)  # blocks; fitted to measured factors
    working = 21 * nodes + 3 * (4 * side) ** 2
    return 8 * ((factor + working) * years**2 + 2 * DRAWS * nodes * years + 4 * max(shape) ** 2)


def bytes_available() -> float:
    """Return the machine's memory, or its container's if that is less."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if os.access(limit, os.R_OK) else ""
    return min(total, int(text)) if text.isdigit() else total


def check_size(grid: Grid, points: np.ndarray, years: int) -> None:
    """Raise a ModelError with the estimate, and a step that would fit."""
    needed, available = bytes_needed(grid.shape, years), bytes_available()
    if needed <= available:
        return
    longest = np.ptp(points, axis=0).max()
    step, remedy = max(step_at(grid, points), longest / 5000), "Check the years: no grid would fit."
    while step < longest:
        step = float(f"{1.1 * step:.2g}")
        if bytes_needed(cover(points, step, None).shape, years) <= available / 2:
            remedy = f"A step of {step:g} would fit: pz.Grid.around(data, step={step:g})."
            break
    raise ModelError(
        f"A grid of {grid.shape[0]:,} by {grid.shape[1]:,} nodes over {years} years needs about "
        f"{needed / _GIGABYTE:,.0f} GB of memory, and this machine has "
        f"{available / _GIGABYTE:,.0f} GB. {remedy}"
    )
