"""Weighted moments of a risk set, where nearly all of a sweep's time goes."""

import numpy as np

from .arrays import BLOCK, TILE, Block, Censoring, Floats, Indices, RiskSet, Scratch, Subjects
from .compiler import helper, inlined, pasted
from .lanes import LOG2_E, WIDTH, Lanes, exp2, fill, gather, get, put, total
from .views import stretch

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
def _add(moments: Floats, a: int, b: int, value: Lanes) -> None:
    put(moments, (a, b), get(moments, (a, b)) + value)


@inlined
def _add_three_columns(
    columns: Floats, rows: Indices, weights: Floats, a: int, moments: Floats
) -> None:
    """Add the sums and the products of the first three columns of the tile that starts at `a`."""
    s0 = s1 = s2 = s00 = s01 = s02 = s11 = s12 = s22 = fill(0.0)
    for j in range(np.uint64(len(rows))):
        weight = get(weights, (j,))
        x0, x1, x2, _ = load_tile(columns, rows[j], a)
        w0 = weight * x0
        w1 = weight * x1
        w2 = weight * x2
        s0 += w0
        s1 += w1
        s2 += w2
        s00 += w0 * x0
        s01 += w0 * x1
        s02 += w0 * x2
        s11 += w1 * x1
        s12 += w1 * x2
        s22 += w2 * x2
    _add(moments, 0, a + 1, s0)
    _add(moments, 0, a + 2, s1)
    _add(moments, 0, a + 3, s2)
    _add(moments, a + 1, a + 1, s00)
    _add(moments, a + 1, a + 2, s01)
    _add(moments, a + 1, a + 3, s02)
    _add(moments, a + 2, a + 2, s11)
    _add(moments, a + 2, a + 3, s12)
    _add(moments, a + 3, a + 3, s22)


@inlined
def _add_later_column(
    columns: Floats, rows: Indices, weights: Floats, a: int, b: int, moments: Floats
) -> Lanes:
    """Add the products of column `b` with the tile that starts at `a`; return its own sum."""
    own = fill(0.0)
    sums = (own, own, own, own)
    for j in range(np.uint64(len(rows))):
        weighted = get(weights, (j,)) * get(columns, (rows[j], b))
        own += weighted
        sums = add_product(sums, weighted, load_tile(columns, rows[j], a))
    for c in range(TILE):
        _add(moments, a + c + 1, b + 1, sums[c])
    return own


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
    n = np.uint64(len(rows))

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

    mass = square = fill(0.0)
    for j in range(n):
        factor = exp2(get(tilt, (j,)))
        weight = factor * get(weights, (rows[j], group))
        mass += weight
        square += weight * factor
        put(tilt, (j,), weight)
    put(moments, (0, 0), get(moments, (0, 0)) + mass)

    # Each of these loops has few enough sums for them to stay in the processor's registers.
    for a in range(0, subjects.n_columns, TILE):
        _add_three_columns(columns, rows, tilt, a, moments)
        last = a + TILE - 1
        for b in range(last, subjects.n_columns):
            own = _add_later_column(columns, rows, tilt, a, b, moments)
            if b == last:
                _add(moments, 0, b + 1, own)
    return square


@inlined
def pack_columns(
    subjects: Subjects, risk_set: RiskSet, begin: int, count: int, block: Block
) -> int:
    """Copy a block's columns so that each lane holds one subject; return the number of vectors."""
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


@pasted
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
    for pack in range(n_packs):
        first = begin + pack * WIDTH
        put(packed_weights, (pack, 0), gather(weights, rows, first, 0, 1)[0])
        put(packed_hazard, (pack, 0), gather(hazard, positions, first, 0, 1)[0])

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
        slot = (start - begin) // (WIDTH if alone else 1) if len(kept) > BLOCK else 0
        tilt = stretch(kept, slot, len(kept) - slot)
        if alone:
            n_packs = _pack(subjects, censoring, risk_set, start, count, block)
            packs = stretch(block.order, 0, n_packs)
            square += accumulate(
                subjects, block.columns, block.hazard, block.weights, group,
                packs, packs, intercept * LOG2_E, slopes, tilt, out,
            )  # fmt: skip
        else:
            rows = stretch(risk_set.rows, start, count)
            positions = stretch(risk_set.positions, start, count)
            square += accumulate(
                subjects, subjects.columns, censoring.hazard, subjects.weights, group,
                rows, positions, intercept * LOG2_E, slopes, tilt, out,
            )  # fmt: skip
    for a in range(subjects.n_columns + 1):
        for b in range(a, subjects.n_columns + 1):
            value = fill(total(get(out, (a, b)))) if alone else get(out, (a, b))
            put(out, (a, b), value)
            put(out, (b, a), value)
    return fill(total(square)) if alone else square
