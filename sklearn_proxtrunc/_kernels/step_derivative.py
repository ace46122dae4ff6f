"""The derivative of one step, in the logarithm of each row's weight.

Let L be the derivative of an estimate in the step's increment. Through the risk set's moments,
a row with weight c and columns x then adds to the estimate's derivative

    c * (constant - G(x) H(x) + E(x) Q(x)),                (11)

where G, H, E and Q are linear. G H is the row's effect on equation (4) with the instruments
held fixed, and E Q is its effect on the instruments. A marked row adds c * G(x) for one more
form. These functions work out the forms' coefficients; index 0 is each form's constant.
backward_pass.md derives them, as equations (12) to (15).
"""

from typing import NamedTuple

from .arrays import Floats, Scratch, Subjects
from .compiler import helper, inlined, pasted
from .lanes import WIDTH, Lanes, aligned_zeros, fill, get, put, where
from .linalg import eliminate, pseudo_solve
from .step import MAX_SLOPE, PUBLISHED_CUTOFF, RANK_TOLERANCE, StepRule

G, H, E, Q, CONSTANT = range(5)  # the rows of a set of forms
AT_RISK, MARKED, MOVED = range(3)  # the rows of the risk set to which a set applies


class Derivative(NamedTuple):
    """Scratch space for differentiating a step."""

    forms: Floats
    wanted: Floats  # L
    taken: Floats  # the increment on the path, before any sensitivity factor
    moved: Floats  # the moments of the rows that a tied step moves, after it has moved them
    moved_mean: Floats
    solution: Floats
    loadings: Floats
    gap: Floats
    sums: Floats  # of the rows' terms times each regressor


def allocate_derivative(width: int) -> Derivative:
    """Allocate the scratch space for a matrix of columns this wide."""
    wanted, taken, *vectors = aligned_zeros(7, width + 1, WIDTH)
    forms = aligned_zeros(3, 5, width + 1, WIDTH)
    moved = aligned_zeros(width + 1, width + 2, WIDTH)
    return Derivative(forms, wanted, taken, moved, *vectors)


@inlined
def _clear(forms: Floats) -> None:
    """Make every set of forms equal to zero, with H = -1, so that it equals G once G is set."""
    for part in range(3):
        for form in range(5):
            for a in range(forms.shape[2]):
                put(forms, (part, form, a), -1.0 if form == H and a == 0 else 0.0)


@helper
def _solve_published(
    subjects: Subjects, transposed: bool, right: Floats, scratch: Scratch, out: Floats
) -> None:
    """Apply the pseudo-inverse of the matrix in equation (2), or of its transpose."""
    n_tests = 1 + subjects.n_columns - subjects.n_proxies
    n_terms = 1 + subjects.n_regressors
    n_rows, n_columns = (n_terms, n_tests) if transposed else (n_tests, n_terms)
    for a in range(n_rows):
        for b in range(n_columns):
            test, term = (b, a) if transposed else (a, b)
            source = test + subjects.n_proxies if test else 0
            moment = get(scratch.unmarked, (source, term)) + get(scratch.marked, (source, term))
            put(scratch.system, (a, b), moment)
        put(scratch.system, (a, n_columns), get(right, (a,)))
    pseudo_solve(scratch.system, n_rows, n_columns, PUBLISHED_CUTOFF, out)


@helper
def published_forms(subjects: Subjects, scratch: Scratch, work: Derivative) -> None:
    """Differentiate the least-squares solution of equation (2), which gives (15)."""
    skip = subjects.n_proxies
    forms = work.forms
    step = work.taken
    n_tests = 1 + subjects.n_columns - skip
    n_terms = 1 + subjects.n_regressors
    _clear(forms)
    spare_tests = n_tests >= n_terms
    _solve_published(subjects, True, work.wanted, scratch, work.solution)
    # With spare instruments, the equation leaves a residual, which the weights change. With too
    # few, they instead turn the directions in which the step is held at zero.
    right = work.solution if spare_tests else step
    _solve_published(subjects, not spare_tests, right, scratch, work.loadings)
    for b in range(n_terms):
        put(forms, (AT_RISK, H, b), get(step, (b,)))
        put(forms, (AT_RISK, E, b), get(work.loadings if spare_tests else work.wanted, (b,)))
    for a in range(n_tests):
        source = a + skip if a else 0
        own = get(work.solution, (a,))
        put(forms, (AT_RISK, G, source), own)
        put(forms, (MARKED, G, source), own)
        residual = get(scratch.marked, (source, 0))
        for b in range(n_terms):
            moment = get(scratch.unmarked, (source, b)) + get(scratch.marked, (source, b))
            residual -= moment * get(step, (b,))
            if not spare_tests:
                put(forms, (AT_RISK, E, b), get(forms, (AT_RISK, E, b)) - moment * own)
        put(forms, (AT_RISK, Q, source), residual if spare_tests else get(work.loadings, (a,)))


@pasted
def _solve_transposed(
    subjects: Subjects, fuller: Lanes, ridge: Lanes, tied: Lanes, scratch: Scratch, work: Derivative
) -> None:
    """Replace the solution by the inverse transpose of the matrix of (4), or of (6), times it.

    That is v in (12) and (14). Then express u, which is v times the instruments F, as loadings
    on the columns.
    """
    skip = subjects.n_proxies
    size = subjects.n_regressors
    n_columns = subjects.n_columns
    n_instruments = n_columns - skip
    per_moved = 1.0 / get(work.moved, (0, 0))
    for b in range(size):
        for c in range(n_columns):
            product = get(work.moved, (c + 1, b + 1)) * per_moved
            after = product - get(work.moved_mean, (c,)) * get(work.moved_mean, (b,))
            put(work.loadings, (c,), where(tied, after, get(scratch.covariance, (c, b))))
        for a in range(size):
            value = get(work.loadings, (a,))
            if a < skip:
                value *= fuller
                for c in range(n_instruments):
                    loading = get(scratch.first_stage, (c, n_instruments + a))
                    value += (1.0 - fuller) * loading * get(work.loadings, (skip + c,))
            put(scratch.system, (b, a), value + ridge if a == b else value)
        put(scratch.system, (b, size), get(work.solution, (b,)))
    eliminate(scratch.system, size, size + 1)
    for c in range(n_columns):
        own = get(scratch.system, (c, size)) if c < size else fill(0.0)
        # The solution now becomes the part of F that is a proxy's residual on the instruments.
        residual = (1.0 - fuller) * own if c < skip else fill(0.0)
        for a in range(skip if c >= skip else 0):
            loading = get(scratch.first_stage, (c - skip, n_instruments + a))
            residual -= (1.0 - fuller) * loading * get(scratch.system, (a, size))
        put(work.solution, (c,), residual)
        put(work.loadings, (c,), own - residual)


@pasted
def _instrument_forms(
    subjects: Subjects, ridge: Lanes, per_mass: Lanes, scratch: Scratch, work: Derivative
) -> Lanes:
    """Set E and Q, which are the two factors of (13); return their product's mean."""
    skip = subjects.n_proxies
    n_columns = subjects.n_columns
    forms = work.forms
    size = n_columns - skip
    mean = fill(0.0)
    for a in range(size):
        for b in range(size):
            covariance = get(scratch.covariance, (skip + a, skip + b))
            put(scratch.system, (a, b), covariance + (ridge if a == b else fill(0.0)))
        put(scratch.system, (a, size), get(work.gap, (skip + a,)))
    eliminate(scratch.system, size, size + 1)
    for c in range(n_columns):
        e = get(work.solution, (c,)) * per_mass
        q = get(scratch.system, (c - skip, size)) if c >= skip else fill(0.0)
        put(forms, (AT_RISK, E, c + 1), e)
        put(forms, (AT_RISK, Q, c + 1), q)
        put(forms, (AT_RISK, E, 0), get(forms, (AT_RISK, E, 0)) - e * get(scratch.mean, (c,)))
        put(forms, (AT_RISK, Q, 0), get(forms, (AT_RISK, Q, 0)) - q * get(scratch.mean, (c,)))
        for a in range(size):
            mean += e * get(scratch.covariance, (c, skip + a)) * get(scratch.system, (a, size))
    return mean


@helper
def stable_forms(
    subjects: Subjects,
    rule: StepRule,
    step: tuple[Lanes, Lanes, Lanes, Lanes],
    tied: Lanes,
    scratch: Scratch,
    work: Derivative,
) -> None:
    """Differentiate the step that `linear_step` has just taken: by (12), or (14) if `tied`."""
    share, fuller, penalty, multiple = step
    size = subjects.n_regressors
    n_columns = subjects.n_columns
    forms = work.forms
    mass = get(scratch.moving, (0, 0))
    surviving = get(scratch.unmarked, (0, 0))
    ridge = RANK_TOLERANCE + penalty
    level = get(work.wanted, (0,))
    direction = scratch.trial
    _clear(forms)

    # The intercept is set from the slopes and the mean, so L for the slopes includes that route.
    # The result is the vector that (12) calls ell.
    along = length = fill(0.0)
    for c in range(n_columns):
        put(work.moved_mean, (c,), get(work.moved, (0, c + 1)) / get(work.moved, (0, 0)))
    for a in range(size):
        s = get(scratch.system, (a, size))
        centre = where(tied, get(work.moved_mean, (a,)), get(scratch.mean, (a,)))
        put(direction, (a,), s)
        put(work.solution, (a,), get(work.wanted, (a + 1,)) - level * centre)
        along = along + s * get(work.solution, (a,))
        length = length + s * s
    # A capped step can turn but not lengthen.
    capped = multiple * multiple * length > MAX_SLOPE**2 * (1 - 1e-12)
    for a in range(size):
        own = get(work.solution, (a,))
        lengthening = where(capped, along / length, 0.0) * get(direction, (a,))
        put(work.solution, (a,), where(tied, own, multiple * (own - lengthening)))
    # This is the first term of (12), in which a row moves the share p that is marked.
    through_share = where(surviving > 0.0, (level + where(capped, 0.0, along)) / surviving, 0.0)
    through_share *= 1.0 if rule.growing else -1.0
    _solve_transposed(subjects, fuller, ridge, tied, scratch, work)

    # A tied step moves some rows until they match a target: all the rows, or the unmarked.
    target = scratch.moving if rule.growing else scratch.unmarked
    per_mass = 1.0 / mass
    per_target = 1.0 / get(target, (0, 0))
    per_moved = 1.0 / get(work.moved, (0, 0))
    left_out = 0.0 if rule.growing else -1.0  # takes the marked rows out of the target
    per_marked = 1.0 / get(scratch.marked, (0, 0))
    at_mean = at_marked = at_target = at_moved = s_at_mean = product = fill(0.0)
    for c in range(n_columns):
        t = get(work.loadings, (c,))
        mean = get(scratch.mean, (c,))
        fitted = fill(0.0)
        for a in range(size):
            fitted += get(scratch.covariance, (c, a)) * get(direction, (a,))
        marked_mean = get(scratch.marked, (0, c + 1)) * per_marked
        target_mean = get(target, (0, c + 1)) * per_target
        tied_gap = target_mean - get(work.moved_mean, (c,))
        put(work.gap, (c,), where(tied, tied_gap, marked_mean - mean - fitted))
        s = get(direction, (c,)) if c < size else fill(0.0)
        at_mean = at_mean + t * mean
        at_marked = at_marked + t * marked_mean
        at_target = at_target + t * target_mean
        at_moved = at_moved + t * get(work.moved_mean, (c,))
        s_at_mean = s_at_mean + s * mean
        product = product + t * fitted
        put(forms, (AT_RISK, G, c + 1), t * where(tied, per_target, per_mass))
        put(forms, (AT_RISK, H, c + 1), where(tied, 0.0, s))
        put(forms, (MARKED, G, c + 1), t * where(tied, left_out * per_target, per_marked))
        put(forms, (MOVED, G, c + 1), where(tied, 0.0 - t * per_moved, 0.0))
    # The slopes of the forms are now set. Their constants centre u on each set of rows.
    to_target = (level - at_target) * per_target
    put(forms, (AT_RISK, G, 0), where(tied, to_target, (level * multiple - at_mean) * per_mass))
    put(forms, (AT_RISK, H, 0), where(tied, -1.0, 1.0 - s_at_mean))
    to_marked = through_share - at_marked * per_marked
    put(forms, (MARKED, G, 0), where(tied, left_out * to_target, to_marked))
    put(forms, (MOVED, G, 0), where(tied, (at_moved - level) * per_moved, 0.0))
    constant = where(tied, 0.0, (level * multiple + product) * per_mass - through_share * share)
    if subjects.n_proxies:
        constant -= _instrument_forms(subjects, ridge, per_mass, scratch, work)
    put(forms, (AT_RISK, CONSTANT, 0), constant)
