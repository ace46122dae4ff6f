"""The equations in plain NumPy, sharing no code with the package.

`weighting` is also the baseline of benchmarks/speed.py, so it wastes no work: one
loop over the entry times, vectorised over the risk set, with one small SVD a step.
"""

import math

import numpy as np


def censoring_curve(entry, time, event, weight):
    """Kaplan-Meier for the time from entry to censoring, with events first at ties."""
    duration = time - entry
    order = np.lexsort([~event, duration])
    duration, censored, weight = duration[order], ~event[order], weight[order]
    at_risk = np.cumsum(weight[::-1])[::-1]
    levels = np.append(1.0, np.cumprod(1 - weight[censored] / at_risk[censored]))
    knots, levels = duration[censored], np.maximum(levels, 0.05)
    return lambda elapsed, side="right": levels[np.searchsorted(knots, elapsed, side)]


def with_intercept(columns):
    return np.column_stack([np.ones(len(columns)), columns])


def published_step(c, regressors, instruments, marked, weight):
    weighted = instruments.T * c
    u, values, vt = np.linalg.svd(weighted @ regressors, full_matrices=False)
    kept = values >= 1e-3
    return vt[kept].T @ (u[:, kept].T @ (weighted @ marked) / values[kept])


def stable_step(c, regressors, instruments, marked, weight, growing=True):
    """The step with Fuller's instrument, for risk sets of full rank."""
    root = np.sqrt(c)[:, None]
    fitted = instruments @ np.linalg.lstsq(root * instruments, root * regressors)[0]
    fuller = min(1.0, 4.0 * (c**2 / weight).sum() / c.sum() ** 2)
    weighted = ((1 - fuller) * fitted + fuller * regressors).T * c
    share = c[marked].sum() / c.sum()
    step = np.linalg.solve(weighted @ regressors, weighted @ marked) * -np.log(1 - share) / share
    step *= 1 if growing else -1
    if share >= 0.01 and marked.sum() >= 5:
        target, moving = (np.ones(len(c)), ~marked) if growing else (~marked, 1.0)
        for _ in range(30):
            tilt = moving * np.exp(regressors @ step)
            step += np.linalg.solve((weighted * tilt) @ regressors, weighted @ (target - tilt))
    return step


def weighting(regressors, instruments, y, horizon, weight=None, step=published_step):
    """P(T > horizon) by the truncation bridge, with time-varying censoring weights."""
    order = np.argsort(y["entry"])
    entry, time, event = (y[field][order] for field in ("entry", "time", "event"))
    weight = np.ones(len(y)) if weight is None else weight[order] / weight.mean()
    regressors, instruments = with_intercept(regressors[order]), with_intercept(instruments[order])
    followed = censoring_curve(entry, time, event, weight)

    steps = np.unique(entry[entry >= time.min()])
    entered = np.searchsorted(entry, steps, "right")
    path = np.zeros((len(steps) + 1, regressors.shape[1]))
    for k in reversed(range(len(steps))):
        rows = np.flatnonzero(time[: entered[k]] > steps[k])
        a = regressors[rows]
        phi = instruments[rows]
        elapsed = steps[k] - entry[rows]
        w = weight[rows]
        c = w * np.exp(a @ path[k + 1]) / followed(elapsed)
        path[k] = path[k + 1] + step(c, a, phi, elapsed == 0, w)

    bridge = np.exp((regressors * path[np.searchsorted(steps, time)]).sum(axis=1)).clip(1e-7, 1e7)
    end = max(horizon, entry.max())
    final = np.where(time > end, 1 / followed(end - entry), event / followed(time - entry, "left"))
    return np.average(time > horizon, weights=weight * bridge * final)


def event_bridge(regressors, instruments, y, horizon, weight):
    """P(T > horizon) by the event bridge."""
    entry, time, event, weight = y["entry"], y["time"], y["event"], weight / weight.mean()
    regressors, instruments = with_intercept(regressors), with_intercept(instruments)
    events = np.unique(time[event])

    def total(anchor):
        log_k = np.zeros(len(y))
        later = events[(events > anchor) & (events <= entry.max())]
        for growing, times in ((True, later), (False, events[events <= anchor][::-1])):
            coef = np.zeros(regressors.shape[1])
            for t in times:
                rows = (entry < t) & (t <= time)
                a, w, marked = regressors[rows], weight[rows], (event & (time == t))[rows]
                step = stable_step(w * np.exp(a @ coef), a, instruments[rows], marked, w, growing)
                coef = coef + step
                log_k += (entry >= t if growing else entry < t) * (regressors @ step)
        return weight @ np.exp(log_k)

    return total(horizon) / total(0.0)


def kendall(y):
    """Tau and its null variance, from the full matrix of pairs."""
    entry, time, event, n = y["entry"], y["time"], y["event"], len(y)
    ordered = event[:, None] & (time[:, None] <= time)
    counts = (ordered | ordered.T) & ~np.eye(n, dtype=bool)
    counts &= np.maximum.outer(entry, entry) <= np.minimum.outer(time, time)
    signs = counts * np.sign(np.subtract.outer(entry, entry) * np.subtract.outer(time, time))
    pairs = counts.sum() / 2
    spread = (signs.sum(axis=1) ** 2 - (signs**2).sum(axis=1)).sum()
    return signs.sum() / 2 / pairs, (n - 1) / ((n - 2) * pairs**2) * spread


def score_test(entry, time, event, column, weight):
    """Cox's robust score test of one column: the one-step hazard ratio per SD, and the p-value."""
    x, times = (column - column.mean()) / column.std(), time[event, None]
    at_risk = ((entry < times) & (times <= time)) * weight
    share = at_risk / at_risk.sum(axis=1, keepdims=True)
    centred = x - (share @ x)[:, None]
    scores = -weight[event] @ (share * centred)
    scores[event] += weight[event] * centred[np.arange(event.sum()), np.flatnonzero(event)]
    information = weight[event] @ (share * centred**2).sum(axis=1)
    return np.exp(scores.sum() / information), math.erfc(
        abs(scores.sum()) / math.sqrt(2 * scores @ scores)
    )
