"""Weighted moments of a risk set, where nearly all of a sweep's time goes."""

import numpy as np

from .arrays import BLOCK, TILE, Block, Censoring, Floats, Indices, RiskSet, Scratch, Subjects
from .compiler import helper, inlined
from .lanes import LOG2_E, WIDTH, Lanes, exp2, fill, gather, get, put, total

Tile = tuple[Lanes, Lanes, Lanes, Lanes]


@inlined
def load_tile(columns: Floats, row: int, a: int) -> Tile:
    return (
        get(columns, (row, a)),
        get(columns, (row, a + 1)),
        get(columns, (row, a + 2)),
        get(columns, (row, a + 3)),
    )


@inlined
def add_product(sums: Tile, factor: Lanes, x: Tile) -> Tile:
    a, b, c, d = sums
    return a + factor * x[0], b + factor * x[1], c + factor * x[2], d + factor * x[3]


@inlined
def _add_to(moments: Floats, a: int, b: int, sums: Tile, begin: int, end: int) -> None:
    # This is written out, so that a sum that is never stored is never computed either.
    if begin <= 0 < end:
        put(moments, (a, b), get(moments, (a, b)) + sums[0])
    if begin <= 1 < end:
        put(moments, (a, b + 1), get(moments, (a, b + 1)) + sums[1])
    if begin <= 2 < end:
        put(moments, (a, b + 2), get(moments, (a, b + 2)) + sums[2])
    if begin <= 3 < end:
        put(moments, (a, b + 3), get(moments, (a, b + 3)) + sums[3])


@inlined
def _add_diagonal_tile(
    columns: Floats, rows: Indices, weights: Floats, a: int, size: int, moments: Floats
) -> None:
    """Add the sums and products of `size` columns from `a` on; `size` is a constant."""
    zero = fill(0.0)
    first = s0 = s1 = s2 = s3 = (zero, zero, zero, zero)
    for j in range(np.uint64(len(rows))):
        weight = get(weights, (j,))
        x = load_tile(columns, rows[j], a)
        w0 = weight * x[0]
        w1 = weight * x[1]
        w2 = weight * x[2]
        w3 = weight * x[3]
        first = (first[0] + w0, first[1] + w1, first[2] + w2, first[3] + w3)
        s0 = add_product(s0, w0, x)
        s1 = add_product(s1, w1, x)
        s2 = add_product(s2, w2, x)
        s3 = add_product(s3, w3, x)
    # With `size` known at compile time, the sums that are never stored cost nothing.
    start = np.int64(0)
    _add_to(moments, start, a + 1, first, start, size)
    _add_to(moments, a + 1, a + 1, s0, start, size)
    _add_to(moments, a + 2, a + 1, s1, start + 1, size)
    _add_to(moments, a + 3, a + 1, s2, start + 2, size)
    _add_to(moments, a + 4, a + 1, s3, start + 3, size)


@inlined
def accumulate(
    subjects: Subjects,
    columns: Floats,
    hazard: Floats,
    weights: Floats,
    group: int,
    rows: Indices,
    positions: Indices,
    intercept: Lanes,
    slopes: Floats,
    tilt: Floats,
    moments: Floats,
) -> Lanes:
    """Add a block to the upper triangle of `moments`; return its sum of weight * tilt**2."""
    # These constants are given types, as numba would otherwise compile each helper anew for
    # every literal value that it is called with.
    n = np.uint64(len(rows))
    origin = np.int64(0)
    tile = np.int64(TILE)
    zero = fill(0.0)
    zeros = (zero, zero, zero, zero)

    # The work is split into several short loops, because the processor can then overlap the
    # arithmetic of more subjects than it could in one long loop.
    for a in range(0, max(subjects.n_regressors, 1), 2):
        c0 = get(slopes, (a,)) * LOG2_E
        c1 = get(slopes, (a + 1,)) * LOG2_E
        for j in range(n):
            so_far = get(tilt, (j,)) if a else get(hazard, (positions[j], group)) + intercept
            x0 = get(columns, (rows[j], a))
            x1 = get(columns, (rows[j], a + 1))
            put(tilt, (j,), so_far + c0 * x0 + c1 * x1)

    mass = square = zero
    for j in range(n):
        factor = exp2(get(tilt, (j,)))
        weight = factor * get(weights, (rows[j], group))
        mass += weight
        square += weight * factor
        put(tilt, (j,), weight)
    put(moments, (0, 0), get(moments, (0, 0)) + mass)

    for a in range(0, subjects.n_columns, TILE):
        if subjects.n_columns - a >= TILE:
            _add_diagonal_tile(columns, rows, tilt, a, tile, moments)
        else:
            _add_diagonal_tile(columns, rows, tilt, a, tile - 1, moments)
        for b in range(a + TILE, subjects.n_columns, TILE):
            s0 = s1 = s2 = s3 = zeros
            for j in range(n):
                weight = get(tilt, (j,))
                x = load_tile(columns, rows[j], a)
                y = load_tile(columns, rows[j], b)
                s0 = add_product(s0, weight * x[0], y)
                s1 = add_product(s1, weight * x[1], y)
                s2 = add_product(s2, weight * x[2], y)
                s3 = add_product(s3, weight * x[3], y)
            _add_to(moments, a + 1, b + 1, s0, origin, tile)
            _add_to(moments, a + 2, b + 1, s1, origin, tile)
            _add_to(moments, a + 3, b + 1, s2, origin, tile)
            _add_to(moments, a + 4, b + 1, s3, origin, tile)
    return square


@inlined
def pack_columns(
    subjects: Subjects, risk_set: RiskSet, begin: int, count: int, block: Block
) -> int:
    """Copy a block's columns so that each lane holds one subject; return the number of vectors."""
    # Fields are read before a loop, as the compiler would otherwise read them at every turn.
    columns = subjects.columns
    rows = risk_set.rows
    packed = block.columns
    n_packs = (count + WIDTH - 1) // WIDTH
    for a in range(0, subjects.n_columns, TILE):
        for pack in range(n_packs):
            tile = gather(columns, rows, begin + pack * WIDTH, a, TILE)
            put(packed, (pack, a), tile[0])
            put(packed, (pack, a + 1), tile[1])
            put(packed, (pack, a + 2), tile[2])
            put(packed, (pack, a + 3), tile[3])
    return n_packs


@inlined
def _pack(
    subjects: Subjects,
    censoring: Censoring,
    risk_set: RiskSet,
    begin: int,
    count: int,
    block: Block,
) -> int:
    """Copy a block's columns, weights and censoring hazards, as `pack_columns` does."""
    n_packs = pack_columns(subjects, risk_set, begin, count, block)
    rows = risk_set.rows
    positions = risk_set.positions
    weights = subjects.weights
    hazard = censoring.hazard
    packed_weights = block.weights
    packed_hazard = block.hazard
    zero = np.int64(0)
    for pack in range(n_packs):
        first = begin + pack * WIDTH
        put(packed_weights, (pack, 0), gather(weights, rows, first, zero, 1)[0])
        put(packed_hazard, (pack, 0), gather(hazard, positions, first, zero, 1)[0])

    scale = censoring.scale
    if len(scale) > 1:
        for j in range(count):
            position = risk_set.positions[begin + j] if scale.shape[1] > 1 else np.uint32(0)
            value = block.hazard[j // WIDTH, 0, j % WIDTH] * scale[rows[begin + j], position]
            block.hazard[j // WIDTH, 0, j % WIDTH] = min(value, censoring.cap)
    for lane in range(count - (n_packs - 1) * WIDTH, WIDTH):  # past the end of the block
        block.weights[n_packs - 1, 0, lane] = 0.0
    return n_packs


@helper
def sum_moments(
    subjects: Subjects,
    censoring: Censoring,
    group: int,
    begin: int,
    end: int,
    intercept: Lanes,
    slopes: Floats,
    scratch: Scratch,
    kept: Floats,
    out: Floats,
) -> Lanes:
    """Sum ``weight * tilt * x x'`` over part of the risk set, for ``x = (1, columns)``.

    The tilt is ``exp(intercept + columns @ slopes)`` over the chance of still being followed.
    Fills `out` and returns the sum of ``weight * tilt**2``. Each ``weight * tilt`` is left in
    `kept`; if that is only one block long, every block overwrites the last.
    """
    size = len(out)
    block = scratch.block
    risk_set = scratch.risk_set
    alone = subjects.weights.shape[2] == 1
    for a in range(size):
        for b in range(a, size):
            put(out, (a, b), 0.0)
    square = fill(0.0)
    length = len(block.order) * WIDTH if alone else BLOCK
    for start in range(begin, end, length):
        count = min(length, end - start)
        slot = (start - begin) // (WIDTH if alone else 1)
        tilt = kept[slot if len(kept) > BLOCK else 0 :]
        if alone:
            packs = block.order[: _pack(subjects, censoring, risk_set, start, count, block)]
            square += accumulate(
                subjects, block.columns, block.hazard, block.weights, group,
                packs, packs, intercept * LOG2_E, slopes, tilt, out,
            )  # fmt: skip
        else:
            part = slice(start, start + count)
            square += accumulate(
                subjects, subjects.columns, censoring.hazard, subjects.weights, group,
                risk_set.rows[part], risk_set.positions[part], intercept * LOG2_E, slopes,
                tilt, out,
            )  # fmt: skip
    for a in range(subjects.n_columns + 1):
        for b in range(a, subjects.n_columns + 1):
            value = fill(total(get(out, (a, b)))) if alone else get(out, (a, b))
            put(out, (a, b), value)
            put(out, (b, a), value)
    return fill(total(square)) if alone else square
