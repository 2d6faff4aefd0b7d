"""A change of variables for the log abundances, that needs only their own distribution's inputs.

So it still applies when a subclass changes the rest of the model. Centred states form a funnel
where the process is quiet. These are unit noise around their approximate normal law.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from popzoo.core.densities import Array
from popzoo.inference.graphs.building import Change, shared

# From a path and the distribution's parameters, each step's mean and the process's spread.
type Steps = Callable[..., tuple[Array, Array]]


def whitened(steps: Steps, path: np.ndarray, precision: np.ndarray, slope: np.ndarray) -> Change:
    """Linearise `steps` around a `path`, which the counts hold with a `precision`.

    `slope` is about how each step's mean follows its start. All three begin in the second year.
    """
    shocks = np.eye(path.size) - np.diag(slope, -1)
    process = shocks.T @ shocks / 0.1**2
    basis = linalg.eigh(process, process + np.diag(precision))[1]  # both are diagonal in it
    centre, vectors, moves = shared(path), shared(basis), shared(shocks @ basis)
    by_process, by_counts = shared(np.sum((shocks @ basis) ** 2, 0)), shared(precision @ basis**2)
    log_volume = shared(np.linalg.slogdet(basis)[1])

    def change(
        noise: TensorVariable, *given: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        means, sigma = steps(centre, *given)
        curvature = by_process / sigma**2 + by_counts
        mode = (means - centre) @ moves / (sigma**2 * curvature)
        log_n = centre + vectors @ (mode + noise / pt.sqrt(curvature))
        return log_n, log_volume - pt.log(curvature).sum() / 2

    return change
