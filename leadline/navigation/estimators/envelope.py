"""Cholesky factors of a sparse symmetric matrix that is stored by its envelope.

Row i holds the entries from column first[i] to the diagonal, and entry (i, j) is at values[base[i] + j]. A factor fills
nothing outside that envelope. So a landmark, or a factor between distant poses, costs one long row and no more.
"""

import math

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.jit import kernel


@kernel("void(i8[:,::1], i8, i8[::1])", allocates=False)
def last_contacts(columns: Indices, chain: int, last: Indices) -> None:
    """Raise each unknown's `last` to the latest of the first `chain` unknowns that shares a row with it."""
    for row in range(len(columns)):
        latest = -1
        for column in columns[row]:
            latest = max(latest, column) if column < chain else latest
        for column in columns[row]:
            if column >= 0:
                last[column] = max(last[column], latest)


@kernel("void(i8[:,::1], i8[::1])", allocates=False)
def widen(columns: Indices, first: Indices) -> None:
    """Make the envelope hold every pair from a row of `columns`, in which -1 is none."""
    for row in range(len(columns)):
        earliest = len(first)
        for column in columns[row]:
            earliest = min(earliest, column) if column >= 0 else earliest
        for column in columns[row]:
            if column >= 0:
                first[column] = min(first[column], earliest)


@kernel("void(i8[:,::1], f8[:,:,::1], f8[:,::1], f8[::1], i8[::1], f8[::1], f8[::1])", reorders=True)
def accumulate(
    columns: Indices, J: Floats, residuals: Floats, weights: Floats, base: Indices, values: Floats, gradient: Floats
) -> None:
    """Add J' W J and J' W r. Neighbouring rows often share their columns, and are summed before they are scattered."""
    count = columns.shape[1]
    block, pull = np.zeros((count, count)), np.zeros(count)
    for row in range(len(columns)):
        for axis in range(J.shape[1]):
            slopes = J[row, axis]
            for a in range(count):
                weighted, sums = weights[row] * slopes[a], block[a]
                if weighted != 0.0:
                    pull[a] += weighted * residuals[row, axis]
                    for b in range(a + 1):
                        sums[b] += weighted * slopes[b]
        same = row + 1 < len(columns)
        for a in range(count if same else 0):
            same &= columns[row + 1, a] == columns[row, a]
        for a in range(0 if same else count):
            i = columns[row, a]
            for b in range(a + 1 if i >= 0 else 0):
                j = columns[row, b]
                if j >= 0:
                    values[base[max(i, j)] + min(i, j)] += block[a, b] * (2.0 if i == j and a != b else 1.0)
                block[a, b] = 0.0
            if i >= 0:
                gradient[i] += pull[a]
            pull[a] = 0.0
            for b in range(a + 1 if i < 0 else 0):
                block[a, b] = 0.0


@kernel("f8(f8[::1], i8, i8, i8)", allocates=False, inline=True, reorders=True)
def _dot(values: Floats, a: int, b: int, count: int) -> float:
    total, a_at, b_at = 0.0, np.uint64(a), np.uint64(b)  # unsigned, or each index is checked for being negative
    for k in range(count):
        total += values[a_at + np.uint64(k)] * values[b_at + np.uint64(k)]
    return total


@kernel("b1(i8[::1], i8[::1], f8[::1])", reorders=True)
def factorise(first: Indices, base: Indices, values: Floats) -> bool:
    """Replace the matrix by L, where L L' is the matrix. False if it is not positive definite."""
    inverse = np.empty(len(first))
    for i in range(len(first)):
        for j in range(first[i], i):
            start = max(first[i], first[j])
            known = _dot(values, base[i] + start, base[j] + start, j - start)
            values[base[i] + j] = (values[base[i] + j] - known) * inverse[j]
        pivot = values[base[i] + i] - _dot(values, base[i] + first[i], base[i] + first[i], i - first[i])
        if not pivot > 0.0:
            return False
        values[base[i] + i] = math.sqrt(pivot)
        inverse[i] = 1 / values[base[i] + i]
    return True


@kernel("void(i8[::1], i8[::1], f8[::1], f8[::1])", allocates=False, reorders=True)
def substitute(first: Indices, base: Indices, L: Floats, x: Floats) -> None:
    """Replace x by the solution y of L L' y = x."""
    for i in range(len(first)):
        row, part, total = L[base[i] + first[i] : base[i] + i], x[first[i] : i], 0.0
        for k in range(len(row)):
            total += row[k] * part[k]
        x[i] = (x[i] - total) / L[base[i] + i]
    for i in range(len(first) - 1, -1, -1):
        x[i] /= L[base[i] + i]
        row, part, solved = L[base[i] + first[i] : base[i] + i], x[first[i] : i], x[i]
        for k in range(len(row)):
            part[k] -= row[k] * solved


@kernel("f8[::1](i8[::1], i8[::1], f8[::1], i8)", reorders=True)
def invert(first: Indices, base: Indices, L: Floats, widest: int) -> Floats:
    """The entries of the inverse that lie within the envelope, by Takahashi's recursion from the last column back.

    `front` is the inverse among the rows that reach the present column, of which there are at most `widest`.
    """
    inverse, front = np.empty_like(L), np.empty((widest + 1, widest + 1))
    rows, column, count = np.empty(widest + 1, np.int64), np.empty(widest + 1), 0
    for j in range(len(first) - 1, -1, -1):
        for a in range(count - 1, -1, -1):
            if first[rows[a]] > j:
                count -= 1
                rows[a], corner = rows[count], front[count, count]
                for b in range(count):
                    front[a, b] = front[b, a] = front[count, b]
                front[a, a] = corner
        pivot = 1 / L[base[j] + j]
        for a in range(count):
            column[a] = L[base[rows[a]] + j] * pivot
        own = pivot * pivot
        for a in range(count):
            total, row = 0.0, front[a]
            for b in range(count):
                total -= row[b] * column[b]
            inverse[base[rows[a]] + j] = front[a, count] = front[count, a] = total
            own -= total * column[a]
        inverse[base[j] + j] = front[count, count] = own
        rows[count] = j
        count += 1
    return inverse


@kernel("f8[:,::1](i8[:,::1], f8[:,:,::1], i8[::1], f8[::1])", reorders=True)
def project(columns: Indices, J: Floats, base: Indices, inverse: Floats) -> Floats:
    """The diagonal of J P J' for each row."""
    count = columns.shape[1]
    variances, P = np.zeros(J.shape[:2]), np.zeros((count, count))
    for row in range(len(columns)):
        same = row > 0
        for a in range(count if same else 0):
            same &= columns[row - 1, a] == columns[row, a]
        for a in range(0 if same else count):
            for b in range(a + 1):
                i, j = max(columns[row, a], columns[row, b]), min(columns[row, a], columns[row, b])
                P[a, b] = P[b, a] = inverse[base[i] + j] if j >= 0 else 0.0
        for axis in range(J.shape[1]):
            slopes = J[row, axis]
            for a in range(count):
                if slopes[a] != 0.0:
                    total, covariances = 0.0, P[a]
                    for b in range(count):
                        total += covariances[b] * slopes[b]
                    variances[row, axis] += slopes[a] * total
    return variances
