"""The backward pass: a sweep's steps in reverse, which gives every row's influence.

The lanes hold the estimates that are differentiated. Rows are never laid out across lanes, and
nothing of the size of rows times steps is held.
"""

from typing import NamedTuple

import numpy as np

from .arrays import BLOCK, TILE, Censoring, Floats, Indices, RiskSet, Scratch, Steps, Subjects
from .compiler import helper, inlined, kernel, large_kernel
from .lanes import LOG2_E, Lanes, fill, get, put, total, where
from .moments import Tile, accumulate, add_product, load_tile
from .risk_set import find_risk_set
from .step import StepRule, linear_step, many_are_marked
from .step_derivative import (
    CONSTANT,
    MARKED,
    MOVED,
    Derivative,
    E,
    G,
    H,
    Q,
    published_forms,
    stable_forms,
)


class Gradients(NamedTuple):
    """The derivatives of the estimates, laid out in lanes; the pass adds to each."""

    path: Floats  # in B at each position
    rows: Floats  # in the logarithm of each row's weight
    censoring: Floats  # in the cumulative hazard of censoring at each of its knots


class Tilts(NamedTuple):
    """The weights and censoring hazards that all lanes share, and room for a risk set's c."""

    weight: Floats
    hazard: Floats
    before: Floats
    after: Floats


@helper
def _sum_and_keep(
    subjects: Subjects,
    tilts: Tilts,
    risk_set: RiskSet,
    begin: int,
    end: int,
    level: Lanes,
    slopes: Floats,
    kept: Floats,
    out: Floats,
) -> Lanes:
    """Sum the moments as a sweep does, and keep each row's weight for `_spread`."""
    square = fill(0.0)
    for a in range(len(out)):
        for b in range(a, len(out)):
            put(out, (a, b), 0.0)
    for start in range(begin, end, BLOCK):
        part = slice(start, min(start + BLOCK, end))
        square += accumulate(
            subjects, subjects.columns, tilts.hazard, tilts.weight, np.int64(0),
            risk_set.rows[part], risk_set.positions[part], level * LOG2_E, slopes, kept[part], out,
        )  # fmt: skip
    for a in range(subjects.n_columns + 1):
        for b in range(a):
            put(out, (a, b), get(out, (b, a)))
    return square


@inlined
def _coefficients(forms: Floats, form: int, a: int) -> Tile:
    return (
        get(forms, (form, a + 1)),
        get(forms, (form, a + 2)),
        get(forms, (form, a + 3)),
        get(forms, (form, a + 4)),
    )


@inlined
def _add_dot(value: Lanes, a: Tile, b: Tile) -> Lanes:
    return value + a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@helper
def _spread(
    subjects: Subjects,
    risk_set: RiskSet,
    begin: int,
    end: int,
    kept: Floats,
    forms: Floats,
    live: Lanes,
    source: int,
    group: int,
    values: Floats,
    gradients: Gradients,
) -> None:
    """Add each row's term to its influence, and what those terms imply to the other gradients."""
    columns, zero, first = subjects.columns, fill(0.0), np.int64(0)
    g, h, e, q = np.int64(G), np.int64(H), np.int64(E), np.int64(Q)
    # The first tile of columns is often the only one, so its coefficients stay in registers.
    g1, h1 = _coefficients(forms, g, first), _coefficients(forms, h, first)
    e1, q1 = _coefficients(forms, e, first), _coefficients(forms, q, first)
    g0, h0, e0, q0 = get(forms, (g, 0)), get(forms, (h, 0)), get(forms, (e, 0)), get(forms, (q, 0))
    constant, by_row, by_knot = get(forms, (CONSTANT, 0)), gradients.rows, gradients.censoring
    for start in range(begin, end, BLOCK):
        part = slice(start, min(start + BLOCK, end))
        rows, positions, weights = risk_set.rows[part], risk_set.positions[part], kept[part]
        n = np.uint64(len(rows))
        for j in range(n):
            x = load_tile(columns, rows[j], first)
            gx, hx, ex, qx = (
                _add_dot(g0, g1, x),
                _add_dot(h0, h1, x),
                _add_dot(e0, e1, x),
                _add_dot(q0, q1, x),
            )
            for a in range(TILE, subjects.n_columns, TILE):
                x = load_tile(columns, rows[j], a)
                gx, hx = (
                    _add_dot(gx, _coefficients(forms, g, a), x),
                    _add_dot(hx, _coefficients(forms, h, a), x),
                )
                ex, qx = (
                    _add_dot(ex, _coefficients(forms, e, a), x),
                    _add_dot(qx, _coefficients(forms, q, a), x),
                )
            value = where(live, get(weights, (j,)) * (constant - gx * hx + ex * qx), 0.0)
            put(values, (j,), value)
            put(by_row, (rows[j], group), get(by_row, (rows[j], group)) + value)
        if len(by_knot) > 1:
            for j in range(n):
                put(
                    by_knot,
                    (positions[j], group),
                    get(by_knot, (positions[j], group)) + get(values, (j,)),
                )
        # Each weight is proportional to exp(x B), which carries the terms on to earlier steps.
        for a in range(0, subjects.n_regressors, TILE):
            sums = (zero, zero, zero, zero)
            for j in range(n):
                sums = add_product(sums, get(values, (j,)), load_tile(columns, rows[j], a))
            for b in range(min(TILE, subjects.n_regressors - a)):
                index = (source, a + b + 1, group)
                put(gradients.path, index, get(gradients.path, index) + sums[b])


@large_kernel
def carry_back(
    steps: Steps,
    subjects: Subjects,
    censoring: Censoring,
    rule: StepRule,
    anchors: Floats,
    begin: int,
    end: int,
    scratch: Scratch,
    work: Derivative,
    tilts: Tilts,
    path: Floats,
    gradients: Gradients,
) -> None:
    """Undo a sweep's steps from position `begin` to position `end`, towards its anchors.

    If `path` has one group of lanes and the gradients have more, they all share that group.
    """
    direction, first, risk_set = 1 if end > begin else -1, np.int64(0), scratch.risk_set
    square = fill(0.0)
    for following in range(begin, end, direction):
        source = following + direction
        n_unmarked, size = find_risk_set(steps, censoring, min(source, following), risk_set)
        n_moved = n_unmarked if rule.growing else size
        for group in range(gradients.path.shape[2]):
            own = min(group, path.shape[2] - 1)
            active = (get(anchors, (own,)) - source) * direction >= 0.0
            if total(active) == 0:
                continue
            for a in range(path.shape[1]):
                wanted = where(active, get(gradients.path, (following, a, group)), 0.0)
                put(
                    gradients.path,
                    (source, a, group),
                    get(gradients.path, (source, a, group)) + wanted,
                )
                put(work.wanted, (a,), rule.factor * wanted)
                put(
                    work.taken,
                    (a,),
                    (get(path, (following, a, own)) - get(path, (source, a, own))) / rule.factor,
                )
            if size == n_unmarked or rule.factor == 0:
                continue
            for a in range(subjects.n_regressors):
                put(scratch.slopes, (a,), get(path, (source, a + 1, own)))
            if own == group:
                level, square = (
                    get(path, (source, 0, own)) if rule.published else fill(0.0),
                    fill(0.0),
                )
                for part in range(2):
                    start, stop = (n_unmarked, size) if part else (first, n_unmarked)
                    out = scratch.marked if part else scratch.unmarked
                    square += _sum_and_keep(
                        subjects,
                        tilts,
                        risk_set,
                        start,
                        stop,
                        level,
                        scratch.slopes,
                        tilts.before,
                        out,
                    )

            tied, live = fill(0.0), active * (get(scratch.marked, (0, 0)) > 0.0)
            if rule.published:
                published_forms(subjects, scratch, work)
            else:
                step = linear_step(subjects, rule, square, scratch)
                # Newton's method succeeded wherever the path departs from the linear step.
                for a in range(subjects.n_regressors if many_are_marked(n_unmarked, size) else 0):
                    taken = get(work.taken, (a + 1,))
                    tied = max(tied, live * (abs(taken - get(scratch.increment, (a + 1,))) > 1e-9))
                    put(scratch.trial, (a,), get(scratch.slopes, (a,)) + taken)
                if total(tied) and own == group:
                    _sum_and_keep(
                        subjects,
                        tilts,
                        risk_set,
                        first,
                        n_moved,
                        fill(0.0),
                        scratch.trial,
                        tilts.after,
                        work.moved,
                    )
                stable_forms(subjects, rule, step, tied, scratch, work)

            for part in range(3 if total(tied) else 2):
                start, stop = (
                    n_unmarked if part == MARKED else first,
                    n_moved if part == MOVED else size,
                )
                kept, values = tilts.after if part == MOVED else tilts.before, scratch.block.tilt
                _spread(
                    subjects,
                    risk_set,
                    start,
                    stop,
                    kept,
                    work.forms[part],
                    live,
                    source,
                    group,
                    values,
                    gradients,
                )


@kernel
def seed_path(columns: Floats, positions: Indices, terms: Floats, out: Floats) -> None:
    """Add each row's terms, times (1, columns), to ``out`` at its position; `read_path` reversed."""
    for i in range(len(positions)):
        for group in range(out.shape[2]):
            term = get(terms, (i, group))
            for a in range(out.shape[1]):
                factor = columns[i, a - 1] if a else 1.0
                put(
                    out,
                    (positions[i], a, group),
                    get(out, (positions[i], a, group)) + factor * term,
                )
