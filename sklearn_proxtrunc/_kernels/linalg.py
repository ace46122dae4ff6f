"""Small linear systems, one to a lane, held as ``[matrix | right-hand sides]``."""

import math

from .arrays import Floats
from .compiler import helper, inlined
from .lanes import fill, get, put, total, where

_MAX_ROTATION_SWEEPS = 40


@inlined
def eliminate(system: Floats, size: int, width: int) -> None:
    """Replace the right-hand sides, columns `size` to `width`, by the solutions.

    There is no pivoting, as lanes would disagree on the order; the matrices are
    positive definite or close to it.
    """
    for a in range(size):
        inverse = 1.0 / get(system, (a, a))
        for c in range(a + 1, width):
            put(system, (a, c), get(system, (a, c)) * inverse)
        for b in range(a + 1, size):
            factor = get(system, (b, a))
            for c in range(a + 1, width):
                put(system, (b, c), get(system, (b, c)) - factor * get(system, (a, c)))
    for a in range(size - 1, 0, -1):
        for b in range(a):
            factor = get(system, (b, a))
            for c in range(size, width):
                put(system, (b, c), get(system, (b, c)) - factor * get(system, (a, c)))


@helper
def pseudo_solve(system: Floats, n_rows: int, n_columns: int, cutoff: float, out: Floats) -> None:
    """Apply the pseudo-inverse, with singular values below `cutoff` counted as zero.

    Jacobi rotations make the rows orthogonal; their lengths are then the singular values.
    """
    negligible = (1e-9 * cutoff) ** 2
    unsettled = fill(1.0)
    for _ in range(_MAX_ROTATION_SWEEPS):
        far = fill(0.0)
        for a in range(n_rows):
            for b in range(a + 1, n_rows):
                aa = bb = ab = fill(0.0)
                for c in range(n_columns):
                    x = get(system, (a, c))
                    y = get(system, (b, c))
                    aa = aa + x * x
                    bb = bb + y * y
                    ab = ab + x * y
                oblique = unsettled * (ab * ab > 1e-30 * aa * bb) * (min(aa, bb) > negligible)
                if total(oblique) == 0:
                    continue
                gap = bb - aa
                root = math.sqrt(gap * gap + 4.0 * ab * ab)
                # After a small correction by a small angle, what is left is round-off.
                far += oblique * (ab * ab > 1e-16 * min(aa * bb, gap * gap))
                tangent = where(oblique, 2.0 * ab / where(gap < 0.0, gap - root, gap + root), 0.0)
                cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                for c in range(n_columns + 1):
                    x = get(system, (a, c))
                    y = get(system, (b, c))
                    put(system, (a, c), cosine * (x - tangent * y))
                    put(system, (b, c), cosine * (y + tangent * x))
        unsettled = far > 0.0
        if total(unsettled) == 0:
            break
    for c in range(n_columns):
        put(out, (c,), 0.0)
    for a in range(n_rows):
        length = fill(0.0)
        for c in range(n_columns):
            length += get(system, (a, c)) * get(system, (a, c))
        factor = where(length < cutoff * cutoff, 0.0, get(system, (a, n_columns)) / length)
        for c in range(n_columns):
            put(out, (c,), get(out, (c,)) + factor * get(system, (a, c)))
