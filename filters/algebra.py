"""Small dense matrices as plain loops: at these sizes a BLAS call costs more than the work."""

import numpy as np

from spillover.filters.compiled import Array, kernel, step

_RANK_TOLERANCE = 1e-12


@step
def assign(target: Array, source: Array) -> None:
    """``target[:] = source`` for matrices; numba takes seconds to compile the slice form."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@step
def dot(left: Array, right: Array) -> float:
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
def multiply(left: Array, right: Array, out: Array) -> None:
    size = len(out)
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@step
def multiply_symmetric(left: Array, right: Array, out: Array) -> None:
    """A product that is known to be symmetric, and so is made exactly that."""
    size = len(out)
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(size):
                total += left[i, k] * right[k, j]
            out[i, j] = out[j, i] = total


@step
def invert(matrix: Array, out: Array) -> float:
    """Gauss-Jordan with partial pivoting. Overwrites `matrix`; returns the log of |det|."""
    size = len(out)
    for i in range(size):
        for j in range(size):
            out[i, j] = 1.0 if i == j else 0.0
    determinant, log_determinant = 1.0, 0.0
    for column in range(size):
        pivot = column
        for i in range(column + 1, size):
            if abs(matrix[i, column]) > abs(matrix[pivot, column]):
                pivot = i
        determinant *= abs(matrix[pivot, column])
        if not 1e-100 < determinant < 1e100:
            determinant, log_determinant = 1.0, log_determinant + np.log(determinant)
        scale = 1.0 / matrix[pivot, column]
        for j in range(size):
            matrix[pivot, j], matrix[column, j] = matrix[column, j], matrix[pivot, j] * scale
            out[pivot, j], out[column, j] = out[column, j], out[pivot, j] * scale
        for i in range(size):
            if i != column:
                factor = matrix[i, column]
                for j in range(size):
                    matrix[i, j] -= factor * matrix[column, j]
                    out[i, j] -= factor * out[column, j]
    return log_determinant + np.log(determinant)


@kernel
def square_roots(matrices: Array) -> Array:
    """Lower-triangular L with L L' = M for each positive semi-definite M; a null direction gets no column."""
    roots = np.zeros(matrices.shape)
    size = matrices.shape[1]
    for t in range(len(matrices)):
        for j in range(size):
            for i in range(j, size):
                rest = matrices[t, i, j]
                for k in range(j):
                    rest -= roots[t, i, k] * roots[t, j, k]
                if i > j:
                    roots[t, i, j] = rest / roots[t, j, j]
                elif rest > _RANK_TOLERANCE * matrices[t, j, j]:
                    roots[t, j, j] = np.sqrt(rest)
                else:
                    break
    return roots
