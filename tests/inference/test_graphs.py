import numpy as np
import pytensor
import pytensor.tensor as pt

from popzoo.inference import graphs


def expression(x, data):
    return [
        pt.softplus(x) + pt.log(pt.constant(3)) + data + pt.gammaln(data + 1),
        pt.log1mexp(-pt.abs(x)) * pt.clip(x, -1, 1) * x.astype("int64"),
        pt.grad(pt.digamma(pt.exp(x / 50)).sum(), x),
        pt.switch(x > 0, pt.sigmoid(x), pt.cumsum(data)),
    ]


def test_the_interpreter_agrees_with_pytensor():
    x, values = pt.dvector(), np.array([-40.0, -0.3, 0.2, 2.5, 45.0])
    outputs = expression(x, graphs.shared(np.arange(5.0)))
    expected = pytensor.function([x], outputs, mode="FAST_COMPILE")(values)
    for ours, theirs in zip(graphs.compile_graph([x], outputs)(values), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_data_share_a_function_and_constants_do_not():
    def times(factor):
        x = pt.dvector()
        return graphs.compile_graph([x], [pt.tanh(x) * 7.25 * factor])

    first = times(graphs.shared([2.0]))
    before = graphs.made.total()
    second = times(graphs.shared([3.0, 4.0]))
    assert graphs.made.total() == before
    np.testing.assert_allclose(first(np.array([50.0]))[0], [14.5])
    np.testing.assert_allclose(second(np.array([50.0, 50.0]))[0], [21.75, 29])
    assert [times(c)(np.array([50.0]))[0].item() for c in (2.0, 4.0)] == [14.5, 29]
