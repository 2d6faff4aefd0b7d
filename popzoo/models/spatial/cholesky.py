"""A multifrontal Cholesky factor for matrices that are sparse in space and dense in time.

A matrix is given as one symmetric block for each link of the grid. Dense fronts go to LAPACK, in
Fortran order, and only their lower triangles are meaningful.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack

from popzoo.models.spatial.dissection import Front, dissect

type Piece = tuple[slice, slice]


class Cholesky:
    """The factor of a positive definite matrix. Making it raises LinAlgError for any other.

    Vectors are arrays of shape (count, nodes, block).
    """

    def __init__(self, shape: tuple[int, int], blocks: np.ndarray) -> None:
        self._links, self._block = blocks.shape[:2]
        self._plan = dissect(shape, self._block)
        # For each front: the inverse of its diagonal factor, and the factor's rows below that.
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []
        self.log_determinant = 0.0
        updates: dict[int, np.ndarray] = {}
        for number, front in enumerate(self._plan.fronts):
            arrived = [(self._plan.fronts[c], updates.pop(c)) for c in front.children]
            updates[number] = self._eliminate(front, blocks, arrived)

    def _eliminate(
        self, front: Front, blocks: np.ndarray, arrived: list[tuple[Front, np.ndarray]]
    ) -> np.ndarray:
        """Factor one front, and return what it leaves for its parent."""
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

        top, failed = lapack.dpotrf(top, lower=1, overwrite_a=1, clean=1)
        if failed:
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self.log_determinant += 2 * np.log(top.diagonal()).sum()
        # Multiplying by a triangle's inverse is much faster in BLAS than solving with it.
        top, _ = lapack.dtrtri(top, lower=1, overwrite_c=1)
        rest = np.empty((border, border), order="F")
        if border:
            below = blas.dtrmm(1.0, top, below, side=1, lower=1, trans_a=1, overwrite_b=1)
            rest.fill(0.0)
            for there, piece in later:
                rest[there] += piece
            rest = blas.dsyrk(-1.0, below, beta=1.0, c=rest, lower=1, overwrite_c=1)
        self._parts.append((top, below))
        return rest

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply by the matrix's inverse."""
        work = np.ascontiguousarray(vectors.transpose(1, 2, 0)[self._plan.order])
        for front, (top, below) in zip(self._plan.fronts, self._parts, strict=True):
            own = work[front.first : front.first + front.size].reshape(len(top), -1)
            own[:] = top @ own
            work[front.border] -= (below @ own).reshape(-1, *work.shape[1:])
        return self._back(work)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the centred Gaussian that has the matrix as its precision."""
        return self._back(rng.standard_normal((len(self._plan.order), self._block, count)))

    def _back(self, work: np.ndarray) -> np.ndarray:
        for front, (top, below) in zip(self._plan.fronts[::-1], self._parts[::-1], strict=True):
            own = work[front.first : front.first + front.size].reshape(len(top), -1)
            own[:] = top.T @ (own - below.T @ work[front.border].reshape(-1, own.shape[1]))
        result = np.empty((work.shape[2], *work.shape[:2]))
        result[:, self._plan.order] = work.transpose(2, 0, 1)
        return result

    def selected_inverse(self) -> np.ndarray:
        """Return the symmetric part of the inverse's block at each link (Takahashi's recursion)."""
        fronts = self._plan.fronts
        blocks = np.empty((self._links, self._block, self._block))
        inherited = {len(fronts) - 1: np.empty((0, 0))}
        for number in reversed(range(len(fronts))):
            front, (inverse, below) = fronts[number], self._parts[number]
            rest = inherited.pop(number)
            top, _ = lapack.dlauum(inverse, lower=1)
            if len(rest):
                regression = blas.dtrmm(1.0, inverse, below, side=1, lower=1)
                below = blas.dsymm(-1.0, rest, regression, lower=1)
                top = blas.dgemm(-1.0, regression, below, 1.0, top, trans_a=1, overwrite_c=1)
            for part, (link, row, column) in ((top, front.inner), (below, front.outer)):
                blocks[link] = self._by_node(part)[column, :, row]
            for child in front.children:
                size = len(fronts[child].border) * self._block
                inherited[child] = share = np.empty((size, size), order="F")
                for here, which, there in self._pieces(fronts[child]):
                    share[here] = (top, below, rest)[which][there]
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
