"""A grid or a mesh: the one place that tells them apart."""

from collections.abc import Mapping
from functools import lru_cache

from numpy.typing import ArrayLike

from popzoo.core.space.elements import Elements, SingleNode
from popzoo.core.space.grid import Grid
from popzoo.core.space.mesh import Mesh
from popzoo.core.space.rectangles import Rectangles
from popzoo.core.space.triangles import Triangles
from popzoo.inference.errors import ModelError

type Layout = Grid | Mesh

_KEYWORDS: dict[type, tuple[str, str]] = {Grid: ("x", "y"), Mesh: ("vertices", "triangles")}


@lru_cache(maxsize=2)  # a study makes many specifications on one mesh
def elements_of(layout: Layout | None) -> Elements:
    """Return what the model computes with."""
    if isinstance(layout, Mesh):
        return Triangles(layout.vertices, layout.triangles)
    return Rectangles(layout.x, layout.y) if layout else SingleNode()


def stored(layout: Layout | None) -> dict[str, list] | None:
    """Return the form in which it is saved."""
    for kind, names in _KEYWORDS.items():
        if isinstance(layout, kind):
            return {name: getattr(layout, name).tolist() for name in names}
    return None


def as_layout(given: Layout | Mapping[str, ArrayLike] | None) -> Layout | None:
    """Accept a grid or a mesh, also in the form in which it is saved."""
    for kind, names in _KEYWORDS.items():
        if isinstance(given, Mapping) and set(given) == set(names):
            return kind(**given)
    if not isinstance(given, Grid | Mesh | None):
        raise ModelError(
            f"grid must be a pz.Grid or a pz.Mesh, such as pz.Mesh.around(data), not {given!r:.80}."
        )
    return given


def noun(layout: Layout | None) -> str:
    """Name its kind, for a message."""
    return "mesh" if isinstance(layout, Mesh) else "grid"


def maker(layout: Layout | None) -> str:
    """Name the function that makes another of its kind, for a message."""
    return f"pz.{noun(layout).title()}.around"
