"""A multifrontal Cholesky factor for matrices that are sparse in space and dense in time.

A matrix is given as one symmetric block for each link between nodes. Dense fronts go to LAPACK, in
Fortran order, and only their lower triangles are meaningful.
"""

from collections.abc import Callable, Iterator

import numpy as np

from popzoo.core.engine import dense
from popzoo.core.space.dissection import Front
from popzoo.core.space.elements import Elements
from popzoo.inference.parallel import side_by_side

type Piece = tuple[slice, slice]

# Below this many entries in all nodes' blocks, threads would mostly wait for the interpreter.
WORTH_THREADS = 40_000


class Cholesky:
    """The factor of a positive definite matrix. Making it raises LinAlgError for any other.

    Vectors are arrays of shape (count, nodes, block).
    """

    def __init__(self, elements: Elements, blocks: np.ndarray) -> None:
        self._links, self._block = blocks.shape[:2]
        self._plan = elements.dissection(self._block)
        # For each front: the inverse of its diagonal factor, and the factor's rows below that.
        self._parts = [(blocks, blocks)] * len(self._plan.fronts)
        fronts, determinants = self._plan.fronts, np.zeros(len(self._parts))
        updates: dict[int, np.ndarray] = {}

        def eliminate(number: int) -> None:
            arrived = [(fronts[child], updates.pop(child)) for child in fronts[number].children]
            determinants[number], updates[number] = self._eliminate(number, blocks, arrived)

        self._visit(eliminate, 1)
        self.log_determinant = float(determinants.sum())

    def _visit(self, work: Callable[[int], None], direction: int) -> None:
        """Work on every front: children first with a `direction` of 1, and parents with -1."""
        is_large = len(self._plan.order) * self._block**2 >= WORTH_THREADS
        for wave in self._plan.waves[::direction]:
            runs = [run[::direction] for run in sorted(wave, key=len, reverse=True)]
            list(side_by_side(lambda run: list(map(work, run)), runs, len(runs) if is_large else 1))

    def _eliminate(
        self, number: int, blocks: np.ndarray, arrived: list[tuple[Front, np.ndarray]]
    ) -> tuple[float, np.ndarray]:
        """Factor one front. Return its log determinant, and what it leaves for its parent."""
        front = self._plan.fronts[number]
        own, border = front.size * self._block, len(front.border) * self._block
        top, below = np.zeros((own, own), order="F"), np.zeros((border, own), order="F")
        for part, (link, row, column) in ((top, front.inner), (below, front.outer)):
            self._by_node(part)[column, :, row] = blocks[link]
        later = []
        for child, update in arrived:
            for here, which, there in self._pieces(child):
                if which == 2:
                    later.append((there, update[here]))
                else:
                    (top, below)[which][there] += update[here]

        # Multiplying by a triangle's inverse is much faster in BLAS than solving with it.
        log_determinant = dense.invert_factor(top)
        np.copyto(top, 0.0, where=np.tri(own, k=-1, dtype=bool).T)
        rest = np.zeros((border, border), order="F")
        if border:
            dense.times_triangle(top, below, transposed=True)
            dense.minus_square(below, rest)
            for there, piece in later:
                rest[there] += piece
        self._parts[number] = top, below
        return log_determinant, rest

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply by the matrix's inverse."""
        work = np.ascontiguousarray(vectors.transpose(1, 2, 0)[self._plan.order])
        for front, (top, below) in zip(self._plan.fronts, self._parts, strict=True):
            own = work[front.first : front.first + front.size].reshape(len(top), -1)
            own[:] = top.dot(own)  # @ keeps other threads waiting when its result is small
            work[front.border] -= below.dot(own).reshape(-1, *work.shape[1:])
        return self._back(work)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the centred Gaussian that has the matrix as its precision."""
        return self._back(rng.standard_normal((len(self._plan.order), self._block, count)))

    def _back(self, work: np.ndarray) -> np.ndarray:
        for front, (top, below) in zip(self._plan.fronts[::-1], self._parts[::-1], strict=True):
            own = work[front.first : front.first + front.size].reshape(len(top), -1)
            own[:] = top.T.dot(own - below.T.dot(work[front.border].reshape(-1, own.shape[1])))
        result = np.empty((work.shape[2], *work.shape[:2]))
        result[:, self._plan.order] = work.transpose(2, 0, 1)
        return result

    def selected_inverse(self) -> np.ndarray:
        """Return the symmetric part of the inverse's block at each link (Takahashi's recursion)."""
        fronts = self._plan.fronts
        blocks = np.empty((self._links, self._block, self._block))
        inherited = {len(fronts) - 1: np.empty((0, 0))}

        def invert(number: int) -> None:
            front, (inverse, below) = fronts[number], self._parts[number]
            rest, top = inherited.pop(number), inverse.copy("F")
            dense.gram(top)
            if len(rest):
                regression, below = below.copy("F"), np.empty_like(below, order="F")
                dense.times_triangle(inverse, regression, transposed=False)
                dense.minus_product(rest, regression, below)
                dense.subtract_inner(regression, below, top)
            for part, (link, row, column) in ((top, front.inner), (below, front.outer)):
                blocks[link] = self._by_node(part)[column, :, row]
            for child in front.children:
                size = len(fronts[child].border) * self._block
                inherited[child] = share = np.empty((size, size), order="F")
                for here, which, there in self._pieces(fronts[child]):
                    share[here] = (top, below, rest)[which][there]

        self._visit(invert, -1)
        # The first links join each node to itself, and only one triangle of those is known.
        own = blocks[: len(self._plan.order)]
        own[:] = np.triu(own) + np.triu(own, 1)
        return (blocks + blocks.transpose(0, 2, 1)) / 2

    def _by_node(self, part: np.ndarray) -> np.ndarray:
        """View part of a front by column's node and variable, then row's node and variable."""
        rows, columns = (size // self._block for size in part.shape)
        return part.T.reshape(columns, self._block, rows, self._block)

    def _pieces(self, child: Front) -> Iterator[tuple[Piece, int, Piece]]:
        """Match rectangles of a child's border with its parent's top (0), below (1) or rest (2)."""
        k = self._block
        runs = [
            (slice(first * k, (first + length) * k), slice(there * k, (there + length) * k), out)
            for first, length, there, out in child.runs
        ]
        for count, (rows, rows_there, rows_out) in enumerate(runs, 1):
            for columns, columns_there, columns_out in runs[:count]:
                yield (rows, columns), rows_out + columns_out, (rows_there, columns_there)
