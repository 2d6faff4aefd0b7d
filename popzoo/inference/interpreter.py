"""Run a PyTensor graph in plain NumPy.

PyTensor's own Python mode calls a Python function for each element of a cast, a softplus or a sum
of three terms. Here every elementwise operation is one ufunc call, so a graph that is vectorised
over draws runs at NumPy's speed with nothing to compile.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from scipy import special

_UFUNCS: dict[str, Callable[..., Any]] = {
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": np.clip,
    "Second": lambda x, y: np.broadcast_to(y, np.broadcast_shapes(np.shape(x), np.shape(y))),
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": lambda x: special.polygamma(1, x),
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *terms: reduce(np.multiply, terms),
}


def interpret(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """Return a function from the inputs' values to the outputs'."""
    nodes = list(toposort(outputs, blockers=inputs))
    read = [*(v for node in nodes for v in node.inputs), *outputs]
    slot = {v: i for i, v in enumerate(inputs)}
    for variable in [*read, *(v for node in nodes for v in node.outputs)]:
        slot.setdefault(variable, len(slot))
    blank = [v.data if isinstance(v, Constant) else None for v in slot]
    results = [slot[v] for v in outputs]

    last_reader = {slot[v]: node for node in nodes for v in node.inputs}
    program = []
    for node in nodes:
        reads = [slot[v] for v in node.inputs]
        spent = {i for i in reads if last_reader[i] is node} - set(results)
        program.append((_kernel(node), reads, [slot[v] for v in node.outputs], spent))

    def run(*values: Any) -> list[np.ndarray]:
        memory: list[Any] = [*values, *blank[len(values) :]]
        # Both branches of a switch are evaluated, so overflow in the unused one means nothing.
        with np.errstate(all="ignore"):
            for kernel, reads, writes, spent in program:
                for i, value in zip(writes, kernel(*[memory[i] for i in reads]), strict=False):
                    memory[i] = value
                for i in spent:
                    memory[i] = None
        return [memory[i] for i in results]

    return run


def _kernel(node: Any) -> Callable[..., Sequence[Any]]:
    ufunc = _ufunc(node.op.scalar_op) if type(node.op) is Elemwise else None
    if ufunc is not None:
        dtype = np.dtype(node.outputs[0].dtype)
        if dtype == np.float64 and any(v.dtype != "float64" for v in node.inputs):
            # NumPy would take the log of an int8 constant in half precision.
            return lambda *values: [
                np.asarray(ufunc(*[np.asarray(v, dtype) for v in values]), dtype)
            ]
        return lambda *values: [np.asarray(ufunc(*values), dtype)]

    def perform(*values: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, list(values), storage)
        return [cell[0] for cell in storage]

    return perform


def _ufunc(scalar_op: Any) -> Callable[..., Any] | None:
    if type(scalar_op).__name__ in _UFUNCS:
        return _UFUNCS[type(scalar_op).__name__]
    name, _, n_outputs = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    module = special if name.startswith("scipy.special.") else np
    return getattr(module, name.rpartition(".")[2], None) if n_outputs == 1 else None
