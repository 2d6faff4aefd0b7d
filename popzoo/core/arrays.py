"""Names for the arrays that models pass around. Importing them does not load PyTensor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

type Values = dict[str, np.ndarray]
type Scalar = np.ndarray | float
# Where the same lines serve NumPy and the PyMC model.
type Tensor = np.ndarray | TensorVariable
type Parameters = Mapping[str, Tensor]
