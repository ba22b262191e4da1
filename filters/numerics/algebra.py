"""Small dense matrices as plain loops: at these sizes a BLAS call costs more than the work."""

import numpy as np

from spillover.filters.runtime.compiled import Array, kernel, reduction, step

_RANK_TOLERANCE = 1e-14  # a Cholesky pivot below this share of its diagonal entry is rounding error


@step
def assign(target: Array, source: Array) -> None:
    """``target[:] = source`` for matrices; numba takes seconds to compile the slice form."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@kernel
def put(values: Array, target: Array, start: int) -> int:
    """Copy an array of one or more dimensions into a flat `target` from `start` on, and return where it ends."""
    for value in values.flat:
        target[start] = value
        start += 1
    return start


@step
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@reduction
def long_dot(left: Array, right: Array) -> float:
    """`dot` for long vectors, such as one entry a node; it may sum in any order."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@step
def apply(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(out)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        out[i] = total


@step
def apply_square(root: Array, vector: Array, out: Array) -> float:
    """Write V V' g and return |V' g|^2, one factor at a time: the product V V' has too few digits."""
    size, total = len(out), 0.0
    for i in range(size):
        out[i] = 0.0
    for k in range(size):
        weight = 0.0
        for i in range(size):
            weight += root[i, k] * vector[i]
        total += weight**2
        for i in range(size):
            out[i] += root[i, k] * weight
    return total


@step
def cholesky(matrix: Array, root: Array) -> None:
    """Lower-triangular L with L L' = `matrix`, which is positive semi-definite; a null direction gets no column."""
    size = len(root)
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= root[j, k] ** 2
            root[k, j] = 0.0
        is_null = pivot <= _RANK_TOLERANCE * matrix[j, j]
        root[j, j] = 0.0 if is_null else np.sqrt(pivot)
        scale = 0.0 if is_null else 1 / root[j, j]
        for i in range(j + 1, size):
            rest = matrix[i, j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = rest * scale


@kernel
def solve_positive(matrix: Array, vector: Array) -> Array:
    """For a positive definite `matrix`; a direction that rounding has made null gets zero."""
    size = len(vector)
    root, found = np.empty((size, size)), vector.copy()
    cholesky(matrix, root)
    for i in range(size):
        found[i] = (found[i] - dot(root[i, :i], found)) / root[i, i] if root[i, i] else 0.0
    for i in range(size - 1, -1, -1):
        found[i] = found[i] / root[i, i] if root[i, i] else 0.0
        for k in range(i):
            found[k] -= root[i, k] * found[i]
    return found


@kernel
def square_roots(matrices: Array) -> Array:
    roots = np.empty(matrices.shape)
    for t in range(len(matrices)):
        cholesky(matrices[t], roots[t])
    return roots
