"""Loops over the steps of a bridge."""

from .arrays import Censoring, Floats, Indices, Scratch, Steps, Subjects
from .compiler import kernel, large_kernel
from .lanes import WIDTH, fill, get, pick, put, total, where
from .moments import sum_moments
from .risk_set import find_risk_set
from .step import StepRule, published_step, stable_step
from .views import view


@large_kernel
def sweep(
    steps: Steps,
    subjects: Subjects,
    censoring: Censoring,
    rule: StepRule,
    published: bool | None,
    anchors: Floats,
    begin: int,
    end: int,
    scratch: Scratch,
    path: Floats,
) -> None:
    """Extend `path` from position `begin` to position `end`, in either direction.

    `path` has shape ``(n_steps + 1, 1 + n_regressors, n_groups, WIDTH)``, and step
    ``k`` links its positions ``k`` and ``k + 1``. Each lane stays at zero until the
    sweep leaves its anchor, which is a position.

    `published` repeats the rule's, with None for false. numba then leaves that step uncompiled.
    """
    steps = view(steps)
    subjects = view(subjects)
    censoring = view(censoring)
    scratch = view(scratch)
    anchors = view(anchors)
    path = view(path)
    direction = 1 if end > begin else -1
    slopes = scratch.slopes
    tilt = scratch.block.tilt
    for source in range(begin, end, direction):
        following = source + direction
        n_unmarked, size = find_risk_set(steps, censoring, min(source, following), scratch.risk_set)
        for group in range(len(anchors)):
            active = (source - get(anchors, (group,))) * direction >= 0.0
            if total(active) == 0:
                continue
            for a in range(subjects.n_regressors):
                put(slopes, (a,), get(path, (source, a + 1, group)))
            # The intercept scales every weight alike, which the stable step ignores. Leaving
            # it out there keeps the sums from overflowing.
            level = get(path, (source, 0, group)) if rule.published else fill(0.0)
            square = fill(0.0)
            for part in range(2):
                start, stop = (n_unmarked, size) if part else (0, n_unmarked)
                out = scratch.marked if part else scratch.unmarked
                square += sum_moments(
                    subjects, censoring, group, start, stop, level, slopes, scratch, tilt, out
                )
            if published is not None:
                published_step(subjects, scratch)
            else:
                stable_step(
                    subjects, censoring, rule, group, n_unmarked, size, square, active, scratch
                )
            for a in range(path.shape[1]):
                value = get(path, (source, a, group)) + rule.factor * get(scratch.increment, (a,))
                kept = get(path, (following, a, group))
                put(path, (following, a, group), where(active, value, kept))


@kernel
def read_path(path: Floats, columns: Floats, positions: Indices, limit: float, out: Floats) -> None:
    """Fill `out`, ``(n, n_lanes)``, with each row's clipped linear predictor at its position."""
    path = view(path)
    columns = view(columns)
    positions = view(positions)
    out = view(out)
    for i in range(len(out)):
        for group in range(path.shape[2]):
            value = get(path, (positions[i], 0, group))
            for a in range(1, path.shape[1]):
                value += columns[i, a - 1] * get(path, (positions[i], a, group))
            value = min(max(value, -limit), limit)
            for lane in range(min(WIDTH, out.shape[1] - group * WIDTH)):
                out[i, group * WIDTH + lane] = pick(value, lane)


@large_kernel
def step_moments(
    steps: Steps,
    subjects: Subjects,
    censoring: Censoring,
    begin: int,
    scratch: Scratch,
    out: Floats,
) -> None:
    """Fill ``out[j]`` with the unmarked and marked moments of step ``begin + j``.

    For a batch of one, at the fixed slopes in the scratch space.
    """
    steps = view(steps)
    subjects = view(subjects)
    censoring = view(censoring)
    scratch = view(scratch)
    out = view(out)
    slopes = scratch.slopes
    tilt = scratch.block.tilt
    moments = scratch.moving
    for j in range(len(out)):
        n_unmarked, size = find_risk_set(steps, censoring, begin + j, scratch.risk_set)
        for part in range(2):
            start, stop = (n_unmarked, size) if part else (0, n_unmarked)
            sum_moments(
                subjects, censoring, 0, start, stop, fill(0.0), slopes, scratch, tilt, moments
            )
            for a in range(out.shape[2]):
                for b in range(out.shape[3]):
                    out[j, part, a, b] = moments[a, b, 0]
