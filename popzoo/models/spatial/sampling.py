"""The PyMC model that NUTS runs on: one free vector, under the density of `Target`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from popzoo.inference.priors import Prior
from popzoo.models.spatial import model as plain
from popzoo.models.spatial.records import Records
from popzoo.models.spatial.target import Target

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit


class _Density(Op):
    """The log density, with its gradient as a second output."""

    def __init__(self, target: Target) -> None:
        self.target = target

    def make_node(self, vector: Any) -> Apply:
        return Apply(self, [vector], [pt.dscalar(), vector.type()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        value, outputs[1][0] = self.target.density(inputs[0])
        outputs[0][0] = np.asarray(value)

    def pullback(self, inputs: list, outputs: list, gradients: list) -> list:
        if not isinstance(gradients[1].type, DisconnectedType):
            raise NotImplementedError("This density has first derivatives only.")
        return [gradients[0] * outputs[1]]


class _Variables(Op):
    """The named variables that a vector stands for, in the shapes given."""

    def __init__(self, target: Target, shapes: dict[str, tuple[int, ...]]) -> None:
        self.target, self.shapes = target, shapes
        cores = (
            ",".join(f"{name}{i}" for i in range(len(shape))) for name, shape in shapes.items()
        )
        self.gufunc_signature = "(vector)->" + ",".join(f"({core})" for core in cores)

    def make_node(self, vector: Any) -> Apply:
        return Apply(self, [vector], [pt.tensor(shape=shape) for shape in self.shapes.values()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        values = self.target.variables(inputs[0])
        for output, (name, shape) in zip(outputs, self.shapes.items(), strict=True):
            output[0] = np.array(values[name]).reshape(shape)


def build(records: Records, priors: Mapping[str, Prior], pilot: Fit) -> pm.Model:
    """Return the model, with every variable that the plain one keeps. `pilot` is a ``map`` fit."""
    survey, coords = records.survey, plain.coordinates(records)
    target = Target(survey, priors, pilot)
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(survey.scalars, ())
    dims |= {name: (f"{name}_term",) for name in survey.designs} | {"log_abundance": plain.SURFACE}
    if survey.dynamics.trend == "iid":
        dims["node_trend"] = plain.SURFACE[1:]
    if survey.sites:
        dims |= dict.fromkeys(["site_level", "site_slope"], ("site",))
    shapes = {name: tuple(len(coords[dim]) for dim in own) for name, own in dims.items()}

    with pm.Model(coords=coords, model=None) as model:
        vector = pm.Flat("_vector", shape=target.size)
        pm.Potential("_density", _Density(target)(vector)[0])
        values = dict(zip(dims, _Variables(target, shapes)(vector), strict=True))
        surface = values.pop("log_abundance")
        free = {
            name: pm.Deterministic(plain.free_name(survey, name), value, dims=dims[name])
            for name, value in values.items()
        }
        params = plain.add_derived(survey, free)
        if survey.designs:  # the target works at the covariates' averages, the model at zero
            surface += (survey.dynamics.mean(params) - survey.dynamics.mean(free))[:, :, None]
        pm.Deterministic("log_abundance", surface, dims=plain.SURFACE)
    return model
