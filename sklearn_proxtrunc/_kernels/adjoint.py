"""The backward pass: a sweep's steps in reverse, which gives every row's influence.

Numbers in brackets are those of the equations in backward_pass.md.
The lanes hold the estimates that are differentiated or, if there are very few, eight subjects.
Nothing of the size of rows times steps is held.
"""

from typing import NamedTuple

import numpy as np

from .arrays import BLOCK, TILE, Censoring, Floats, Indices, Scratch, Steps, Subjects
from .compiler import helper, inlined, kernel, large_kernel, pasted
from .lanes import LOG2_E, WIDTH, Lanes, fill, get, put, total, where
from .moments import Tile, add_product, load_tile, pack_columns, sum_moments
from .risk_set import find_risk_set
from .step import StepRule, linear_step, many_are_marked
from .step_derivative import (
    AT_RISK,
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
from .views import stretch, view


class Gradients(NamedTuple):
    """The derivatives of the estimates; the pass adds to each.

    Very few estimates have a group each. The last three then have one lane, and the lanes of
    `path` are equal.
    """

    path: Floats  # in B at each position
    rows: Floats  # in the logarithm of each row's weight
    censoring: Floats  # in the cumulative hazard of censoring at each of its knots
    scales: Floats  # in the logarithm of each row's multiple of that hazard, if it has its own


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


@inlined
def _evaluate_forms(
    subjects: Subjects,
    columns: Floats,
    rows: Indices,
    weights: Floats,
    forms: Floats,
    live: Lanes,
    terms: Floats,
    sums: Floats,
) -> None:
    """Fill `terms` with t, as (11) writes it, and add their products with x to `sums`."""
    n = np.uint64(len(rows))
    n_columns = subjects.n_columns
    zero = fill(0.0)
    # The first tile of columns is often the only one, so its coefficients stay in registers.
    g1 = _coefficients(forms, G, 0)
    h1 = _coefficients(forms, H, 0)
    e1 = _coefficients(forms, E, 0)
    q1 = _coefficients(forms, Q, 0)
    g0 = get(forms, (G, 0))
    h0 = get(forms, (H, 0))
    e0 = get(forms, (E, 0))
    q0 = get(forms, (Q, 0))
    constant = get(forms, (CONSTANT, 0))
    for j in range(n):
        x = load_tile(columns, rows[j], 0)
        gx = _add_dot(g0, g1, x)
        hx = _add_dot(h0, h1, x)
        ex = _add_dot(e0, e1, x)
        qx = _add_dot(q0, q1, x)
        for a in range(TILE, n_columns, TILE):
            x = load_tile(columns, rows[j], a)
            gx = _add_dot(gx, _coefficients(forms, G, a), x)
            hx = _add_dot(hx, _coefficients(forms, H, a), x)
            ex = _add_dot(ex, _coefficients(forms, E, a), x)
            qx = _add_dot(qx, _coefficients(forms, Q, a), x)
        put(terms, (j,), where(live, get(weights, (j,)) * (constant - gx * hx + ex * qx), 0.0))
    for a in range(0, subjects.n_regressors, TILE):
        tile = (zero, zero, zero, zero)
        for j in range(n):
            tile = add_product(tile, get(terms, (j,)), load_tile(columns, rows[j], a))
        for b in range(TILE):
            put(sums, (a + b,), get(sums, (a + b,)) + tile[b])


@inlined
def _scatter(terms: Floats, targets: Indices, group: int, out: Floats) -> None:
    """Add each subject's term to its own row of `out`."""
    if out.shape[2] == 1:
        width = np.uint64(WIDTH)
        for j in range(np.uint64(len(targets))):
            out[targets[j], group, 0] += terms[j // width, j % width]
    else:
        for j in range(np.uint64(len(targets))):
            put(out, (targets[j], group), get(out, (targets[j], group)) + get(terms, (j,)))


@pasted
def _scatter_to_cox_model(
    terms: Floats,
    rows: Indices,
    positions: Indices,
    censoring: Censoring,
    group: int,
    gradients: Gradients,
) -> None:
    """Pass each subject's term to the baseline hazard of censoring, and to its own risk."""
    single = gradients.rows.shape[2] == 1
    for j in range(len(rows)):
        scale = censoring.scale[rows[j], 0]
        hazard = scale * censoring.hazard[positions[j], 0, 0]
        if hazard >= censoring.cap:
            continue
        for lane in range(gradients.rows.shape[2]):
            term = terms[j // WIDTH, j % WIDTH] if single else terms[j, lane]
            gradients.censoring[positions[j], group, lane] += term * scale
            gradients.scales[rows[j], group, lane] += term * hazard / LOG2_E


@helper
def _spread(
    subjects: Subjects,
    censoring: Censoring,
    begin: int,
    end: int,
    kept: Floats,
    forms: Floats,
    live: Lanes,
    group: int,
    scratch: Scratch,
    sums: Floats,
    gradients: Gradients,
) -> None:
    """Add the terms of part of the risk set to the gradients of its rows and of censoring."""
    risk_set = scratch.risk_set
    block = scratch.block
    terms = scratch.block.tilt
    single = gradients.rows.shape[2] == 1
    packed = subjects.weights.shape[2] == 1
    length = len(block.order) * WIDTH if single else BLOCK
    for start in range(begin, end, length):
        count = min(length, end - start)
        rows = stretch(risk_set.rows, start, count)
        slot = (start - begin) // (WIDTH if packed else 1)
        weights = stretch(kept, slot, len(kept) - slot)
        if single:
            packs = stretch(block.order, 0, pack_columns(subjects, risk_set, start, count, block))
            _evaluate_forms(subjects, block.columns, packs, weights, forms, live, terms, sums)
        else:
            if packed:  # one sweep serves many estimates, so each weight is repeated for them all
                for j in range(count):
                    put(terms, (j,), weights[j // WIDTH, j % WIDTH])
                weights = terms
            _evaluate_forms(subjects, subjects.columns, rows, weights, forms, live, terms, sums)
        _scatter(terms, rows, group, gradients.rows)
        positions = stretch(risk_set.positions, start, count)
        if len(gradients.scales) > 1:
            _scatter_to_cox_model(terms, rows, positions, censoring, group, gradients)
        elif len(gradients.censoring) > 1:
            _scatter(terms, positions, group, gradients.censoring)


@pasted
def _find_tied(subjects: Subjects, live: Lanes, scratch: Scratch, work: Derivative) -> Lanes:
    """Flag the lanes where Newton's method succeeded, which depart from the linear step."""
    tied = fill(0.0)
    for a in range(subjects.n_regressors):
        taken = get(work.taken, (a + 1,))
        tied = max(tied, live * (abs(taken - get(scratch.increment, (a + 1,))) > 1e-9))
        put(scratch.trial, (a,), get(scratch.slopes, (a,)) + taken)
    return tied


@large_kernel
def carry_back(
    steps: Steps,
    subjects: Subjects,
    censoring: Censoring,
    rule: StepRule,
    published: bool | None,
    anchors: Floats,
    begin: int,
    end: int,
    scratch: Scratch,
    work: Derivative,
    kept: Floats,
    path: Floats,
    gradients: Gradients,
) -> None:
    """Undo a sweep's steps from position `begin` to position `end`, towards its anchors.

    If `path` has one group of lanes and the gradients have more, they all share that group.
    `kept` has room for the weights c of the unmarked, of the marked and of the moved.
    `published` is as for `sweep`.
    """
    steps = view(steps)
    subjects = view(subjects)
    censoring = view(censoring)
    scratch = view(scratch)
    work = view(work)
    gradients = view(gradients)
    anchors = view(anchors)
    kept = view(kept)
    path = view(path)
    direction = 1 if end > begin else -1
    first = np.int64(0)
    on_path = gradients.path
    square = fill(0.0)
    sums = work.sums
    for following in range(begin, end, direction):
        source = following + direction
        n_unmarked, size = find_risk_set(steps, censoring, min(source, following), scratch.risk_set)
        n_moved = n_unmarked if rule.growing else size
        for group in range(on_path.shape[2]):
            own = min(group, path.shape[2] - 1)
            active = (get(anchors, (own,)) - source) * direction >= 0.0
            if total(active) == 0:
                continue
            # B after the step is B before it plus the increment, so both inherit its derivative.
            # That is the first term of the recursion in (10), and gives the step its L.
            for a in range(path.shape[1]):
                wanted = where(active, get(on_path, (following, a, group)), 0.0)
                put(on_path, (source, a, group), get(on_path, (source, a, group)) + wanted)
                put(work.wanted, (a,), rule.factor * wanted)
                change = get(path, (following, a, own)) - get(path, (source, a, own))
                put(work.taken, (a,), change / rule.factor)
            if size == n_unmarked or rule.factor == 0:
                continue

            # The step's moments are summed again, since storing them all would take more memory.
            for a in range(subjects.n_regressors):
                put(scratch.slopes, (a,), get(path, (source, a + 1, own)))
            if own == group:
                level = get(path, (source, 0, own)) if rule.published else fill(0.0)
                square = fill(0.0)
                for part in range(2):
                    start, stop = (n_unmarked, size) if part else (first, n_unmarked)
                    out = scratch.marked if part else scratch.unmarked
                    square += sum_moments(
                        subjects, censoring, own, start, stop, level, scratch.slopes,
                        scratch, kept[part], out,
                    )  # fmt: skip

            # One of (12) to (15) now gives the coefficients of the forms in (11).
            tied = fill(0.0)
            live = active * (get(scratch.marked, (0, 0)) > 0.0)
            if published is not None:
                published_forms(subjects, scratch, work)
            else:
                step = linear_step(subjects, rule, square, scratch)
                if many_are_marked(rule, n_unmarked, size):
                    tied = _find_tied(subjects, live, scratch, work)
                if total(tied) and own == group:
                    sum_moments(
                        subjects, censoring, own, first, n_moved, fill(0.0), scratch.trial,
                        scratch, kept[MOVED], work.moved,
                    )  # fmt: skip
                stable_forms(subjects, rule, step, tied, scratch, work)

            # The marked rows get two sets of forms: that of all at risk, and their own.
            for a in range(len(sums)):
                put(sums, (a,), 0.0)
            parts = (
                (first, n_unmarked, np.int64(AT_RISK), np.int64(AT_RISK)),
                (n_unmarked, size, np.int64(MARKED), np.int64(AT_RISK)),
                (n_unmarked, size, np.int64(MARKED), np.int64(MARKED)),
                (first, n_moved if total(tied) else first, np.int64(MOVED), np.int64(MOVED)),
            )
            for start, stop, rows, forms in parts:
                _spread(
                    subjects, censoring, start, stop, kept[rows], work.forms[forms], live, group,
                    scratch, sums, gradients,
                )  # fmt: skip
            # Each weight is proportional to exp(x B), which carries the terms on to earlier steps.
            # That is the last term of the recursion in (10).
            for a in range(subjects.n_regressors):
                carried = get(sums, (a,))
                carried = fill(total(carried)) if gradients.rows.shape[2] == 1 else carried
                put(on_path, (source, a + 1, group), get(on_path, (source, a + 1, group)) + carried)


@kernel
def seed_path(columns: Floats, positions: Indices, terms: Floats, out: Floats) -> None:
    """Add each row's terms, times (1, columns), to `out` at its position; `read_path` reversed."""
    columns = view(columns)
    positions = view(positions)
    terms = view(terms)
    out = view(out)
    for i in range(len(positions)):
        for group in range(out.shape[2]):
            term = get(terms, (i, group)) if terms.shape[2] > 1 else fill(terms[i, group, 0])
            for a in range(out.shape[1]):
                index = positions[i], a, group
                put(out, index, get(out, index) + (columns[i, a - 1] if a else 1.0) * term)
