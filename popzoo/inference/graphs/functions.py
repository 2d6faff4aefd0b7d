"""Turn PyTensor graphs into functions, once for each structure.

Shared variables (``pm.Data``, priors' arguments, dimension lengths) become arguments, so two
graphs that differ only in their data use the same function.
"""

import warnings
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from popzoo.inference.graphs.building import graph_work
from popzoo.inference.graphs.interpreter import interpret
from popzoo.inference.graphs.structure import structure

type Function = Callable[..., Sequence[np.ndarray]]
type Graph = tuple[list[Variable], list[Variable]]
type Prepare = Callable[[list[Variable], list[Variable], int], Graph]

_KEPT = 200
_functions: OrderedDict[Hashable, tuple[Function, Function]] = OrderedDict()

# How many functions this process has made, as "compiled" and "interpreted".
made: Counter[str] = Counter()


@graph_work()
def compile_graph(
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    compiled: bool = False,
    prepare: Prepare | None = None,
) -> Function:
    """Return a function of `inputs`, bound to the present values of the graph's shared variables.

    `compiled` chooses numba over NumPy; arguments must then be arrays of the inputs' exact types.
    `prepare` rewrites the graph first (`batched`, `with_gradient`); it runs only on a structure
    that is new. A parameter outside its domain gives a log-density of ``-inf``, not an error.
    """
    held = _data_of(outputs, inputs)
    preamble, function = staged(inputs, held, outputs, compiled, prepare)
    data = preamble(*(v.get_value(borrow=True) for v in held))
    # One memory layout, or numba would compile again for each. And a partial, not a lambda:
    # entering Python code from the sampler's threads costs as much as a small gradient.
    return partial(function, *map(_own_array, data))


@graph_work()
def staged(
    inputs: Sequence[Variable],
    held: Sequence[Variable],
    outputs: Sequence[Variable],
    compiled: bool = False,
    prepare: Prepare | None = None,
) -> tuple[Function, Function]:
    """Return a function of the `held` variables, and one of its results and then the `inputs`."""
    key = (compiled, prepare, len(inputs), structure([*inputs, *held], outputs))
    if key not in _functions:
        _functions[key] = _make(list(inputs), list(held), list(outputs), compiled, prepare)
        made["compiled" if compiled else "interpreted"] += 1
        if len(_functions) > _KEPT:
            _functions.popitem(last=False)
    _functions.move_to_end(key)
    return _functions[key]


@graph_work()
def evaluate_once(output: Variable, lenient: bool = False) -> np.ndarray:
    """Evaluate a graph with no free inputs, without compiling it.

    If `lenient`, a parameter outside its domain gives a log-density of ``-inf``.
    """
    if lenient:
        graph = FunctionGraph(outputs=[output], clone=True, copy_inputs=False)
        in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
        (output,) = graph.outputs
    held = _data_of([output], [])
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return interpret(held, [output])(*(v.get_value(borrow=True) for v in held))[0]


def batched(inputs: list[Variable], outputs: list[Variable], n_free: int) -> Graph:
    """Give the free inputs, and all that depends on them, a leading axis of draws."""
    free = inputs[:n_free]
    stacked = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in free]
    return [*stacked, *inputs[n_free:]], vectorize_graph(
        outputs, dict(zip(free, stacked, strict=True))
    )


def with_gradient(inputs: list[Variable], outputs: list[Variable], n_free: int) -> Graph:
    """Add the gradient of the first output in each free input."""
    gradients = pt.grad(outputs[0].sum(), inputs[:n_free], disconnected_inputs="ignore")
    return inputs, [*outputs, *gradients]


def batched_with_gradient(inputs: list[Variable], outputs: list[Variable], n_free: int) -> Graph:
    """Do both: draws are independent, so the gradient of their sum holds each one's own."""
    return with_gradient(*batched(inputs, outputs, n_free), n_free)


def _make(
    free: list[Variable],
    held: list[Variable],
    outputs: list[Variable],
    compiled: bool,
    prepare: Prepare | None,
) -> tuple[Function, Function]:
    """Return what needs the data alone, to run once, and the function of that and the rest."""
    inputs = [v.type() for v in [*free, *held]]
    outputs = clone_replace(outputs, dict(zip([*free, *held], inputs, strict=True)))
    graph = FunctionGraph(inputs, outputs, clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(graph)
    outputs = list(rewrite_pregrad(list(graph.outputs)))

    free, data = inputs[: len(free)], inputs[len(free) :]
    fixed = _fixed_terms(free, outputs)
    stand_ins = [v.type() for v in fixed]
    outputs = clone_replace(outputs, dict(zip(fixed, stand_ins, strict=True)))
    preamble = interpret(data, [*data, *fixed])

    inputs = [*free, *data, *stand_ins]
    if prepare is not None:
        inputs, outputs = prepare(inputs, outputs, len(free))
    inputs = [*inputs[len(free) :], *inputs[: len(free)]]
    mode = "NUMBA" if compiled else "FAST_COMPILE"
    with warnings.catch_warnings():
        # With no C compiler PyTensor fuses fewer loops, and says so. The results are the same.
        warnings.filterwarnings("ignore", "Loop fusion failed")
        function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    if compiled:
        return preamble, function.vm.jit_fn
    return preamble, interpret(function.maker.fgraph.inputs, function.maker.fgraph.outputs)


def _fixed_terms(free: list[Variable], outputs: list[Variable]) -> list[Variable]:
    """Find the largest elementwise functions of the data alone, such as log-factorials."""
    varying = set(free)
    costly: set[Variable] = set()
    found: dict[Variable, None] = {}
    for node in toposort(outputs):
        if not varying.isdisjoint(node.inputs) or not isinstance(node.op, Elemwise | DimShuffle):
            varying.update(node.outputs)
            found.update((v, None) for v in node.inputs if v in costly)
        elif isinstance(node.op, Elemwise) or not costly.isdisjoint(node.inputs):
            costly.update(node.outputs)
    return list(found)


def _data_of(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> list[Variable]:
    leaves = graph_inputs(outputs, blockers=inputs)
    return [v for v in leaves if isinstance(v, SharedVariable) and v not in inputs]


def _own_array(value: object) -> object:
    return np.require(value, requirements=["C", "W"]) if isinstance(value, np.ndarray) else value
