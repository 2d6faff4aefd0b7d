"""A NumPy kernel as one PyTensor operation, for one parameter set or a batch."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node

from popzoo.models.occupancy.kernel import Kernel
from popzoo.models.occupancy.likelihood import pieces


class KernelOp(Op):
    """From the linear predictors and the data to the log-likelihood and its gradients.

    `ranks` pairs each predictor's name with its number of axes for one parameter set.
    """

    __props__ = ("kernel", "ranks", "data")

    def __init__(self, kernel: Kernel, ranks: tuple[tuple[str, int], ...], data: tuple[str, ...]):
        self.kernel, self.ranks, self.data = kernel, ranks, data

    def make_node(self, *inputs: Any) -> Apply:
        """Give the outputs a batch axis if any predictor has one."""
        batch = max(v.ndim - rank for v, (_, rank) in zip(inputs, self.ranks, strict=False))
        ranks = [0, *(rank for _, rank in self.ranks)]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * (batch + rank)) for rank in ranks]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Apply, inputs: Any, storage: Any) -> None:
        """Evaluate the kernel, a few parameter sets at a time."""
        data = dict(zip(self.data, inputs[len(self.ranks) :], strict=True))
        eta = {
            name: value if value.ndim > rank else value[None]
            for (name, rank), value in zip(self.ranks, inputs, strict=False)
        }
        count, parts = max(map(len, eta.values())), []
        if count > 1:
            eta = {name: np.broadcast_to(v, (count, *v.shape[1:])) for name, v in eta.items()}
        sites, seasons, visits = data["made"].shape[1:]
        with np.errstate(all="ignore"):  # An overflow gives an impossible value, as it should.
            for batch in pieces(count, sites * self.kernel.work(seasons, visits)):
                value, slopes = self.kernel.evaluate({n: v[batch] for n, v in eta.items()}, data)
                parts.append([value.sum(axis=1), *(slopes[name] for name in eta)])
        for cell, results in zip(storage, zip(*parts, strict=True), strict=True):
            joined = results[0] if len(results) == 1 else np.concatenate(results)
            cell[0] = joined if node.outputs[0].ndim else joined[0, ...]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Pass on the gradients that came with the value. There are no second derivatives."""
        gradients = []
        for value, slope, (_, rank) in zip(inputs, outputs[1:], self.ranks, strict=False):
            gradient = pt.shape_padright(cotangents[0], rank) * slope
            gradients.append(gradient.sum(axis=0) if gradient.ndim > value.ndim else gradient)
        return [*gradients, *(disconnected_type() for _ in self.data)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only the value is differentiable, and only in the predictors."""
        others = [False] * len(self.ranks)
        return [[k < len(self.ranks), *others] for k in range(len(node.inputs))]


@_vectorize_node.register(KernelOp)
def _batched(op: KernelOp, node: Apply, *inputs: Any) -> Apply:
    return op.make_node(*inputs)
