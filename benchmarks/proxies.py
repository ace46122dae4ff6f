"""Weak proxies and large penalties: whether intervals cover, and the planning figure."""

import functools
import itertools

import numpy as np
from sklearn.model_selection import GridSearchCV

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import AT_ONE, ROLES, repeat, report, report_mean, run_parts

NOISES = (0.25, 0.5, 0.75, 1)
SIZES = (1000, 4000, 16_000)
ALPHAS = (5, 50, 500)
TRUTH = make_cohort(100, random_state=0).truth(AT_ONE)


def with_sieve(kind=pt.PEBEstimator, alpha=5, **roles):
    return kind(**ROLES | roles, bridge=pt.SieveBridgeRegressor(alpha=alpha))


def judge(estimator, X, y):
    """Return the error, whether the interval covers, its standard error, and if it was warned."""
    row = pt.bootstrap(estimator, X, y, AT_ONE, refit=False).summary().iloc[0]
    covers = row["ci_lower"] <= TRUTH <= row["ci_upper"]
    return row["estimate"] - TRUTH, covers, row["std_error"], bool(row["warning"])


def by_alpha(kind, noise, size, seed):
    cohort = make_cohort(size, proxy_noise=noise, random_state=seed)
    return [judge(with_sieve(kind, alpha), cohort.X, cohort.y) for alpha in ALPHAS]


def grid():
    for kind in (pt.PEBEstimator, pt.PQBEstimator):
        # Each cell has its own cohorts, so that the cells' errors are independent.
        cells = list(itertools.product(NOISES, SIZES))
        found = np.array(
            [
                repeat(functools.partial(by_alpha, kind, *cell), 30, first_seed=30 * place)
                for place, cell in enumerate(cells)
            ]
        )
        _, covers, _, warned = np.moveaxis(found, -1, 0)
        report_mean(f"{kind.__name__}: intervals cover", covers.mean(axis=2).ravel(), 0.9, 1)
        report("    with no warning", covers[warned == 0].mean())
        report("    with one", covers[warned == 1].mean(), note=f"{warned.mean():.0%} of the fits")
        for (noise, size), own in zip(cells, found[:, :, 0], strict=True):
            error, _, spread, _ = own.T
            note = f"bias {error.mean():+.3f}, median standard error {np.median(spread):.3f}"
            report(f"    noise {noise}, n = {size}, default alpha", own[:, 1].mean(), note=note)


def tuned(noise, size, seed):
    cohort = make_cohort(size, proxy_noise=noise, random_state=seed)
    settings = {"bridge__alpha": [5, 500], "bridge__shrinkage": [4, 100]}
    search = GridSearchCV(pt.PEBEstimator(**ROLES), settings, cv=3, refit=False)
    return judge(search.fit(cohort.X, cohort.y), cohort.X, cohort.y)


def search():
    cells = itertools.product(NOISES, SIZES)
    found = [
        repeat(functools.partial(tuned, *cell), 14, first_seed=1000 + 14 * place)
        for place, cell in enumerate(cells)
    ]
    error, covers, _, _ = np.vstack(found).T
    report_mean("After a search over alpha and shrinkage: intervals cover", covers, 0.9, 1)
    report_mean("    bias", error)


def crowded(noise, size, seed):
    """Add six unrelated measurements, and a category with three rare levels."""
    cohort = make_cohort(size, proxy_noise=noise, random_state=seed)
    rng = np.random.default_rng([seed, 1])
    more = {f"z{j}": rng.normal(size=size) for j in range(6)}
    more["site"] = rng.choice(list("abcdef"), size, p=[0.6, 0.3, 0.06, 0.02, 0.01, 0.01])
    return judge(with_sieve(covariates=["z", *more]), cohort.X.assign(**more), cohort.y)


def many_covariates():
    for noise, size in (0.25, 600), (0.25, 2000), (0.5, 2000), (0.5, 8000):
        error, covers, _, warned = repeat(functools.partial(crowded, noise, size), 80).T
        report_mean(f"Twelve columns of covariates, noise {noise}, n = {size}: coverage", covers)
        report("    bias", error.mean(), note=f"{warned.mean():.0%} warned")


def measure(noise, size, seed):
    cohort = make_cohort(size, proxy_noise=noise, random_state=seed)
    peb = pt.PEBEstimator(**ROLES).fit(cohort.X, cohort.y)
    usual = pt.PLEstimator().fit(None, cohort.y)
    errors = [fit.estimate(AT_ONE) - TRUTH for fit in (peb, usual)]
    return peb.diagnostics_.proxy_correlation, peb.diagnostics_.bias_kept, *errors


def planning():
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    sizes = (500, 2000, 8000, 32_000)
    for noise, colour in zip(NOISES, ("#0072B2", "#009E73", "#E69F00", "#D55E00"), strict=True):
        counts = (300, 150, 60, 30)
        found = [
            repeat(functools.partial(measure, noise, size), count).mean(axis=0)
            for size, count in zip(sizes, counts, strict=True)
        ]
        correlation, foretold, error, usual = np.transpose(found)
        for size, expected, kept in zip(sizes, foretold, error / usual, strict=True):
            label = f"Correlation {correlation[-1]:.2f}, n = {size}: the share kept"
            report(label, kept, note=f"foretold {expected:.2f}")
        ax.plot(sizes, 100 * foretold, color=colour, label=f"{correlation[-1]:.2f}")
        ax.plot(sizes, 100 * error / usual, "o", color=colour)
    ax.axhline(25, color="grey", linestyle="--", linewidth=0.8)
    ax.set(xscale="log", xlabel="Subjects", ylabel="Product-limit's bias that is kept (%)")
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(title="Correlation of the proxies", frameon=False)
    ax.set_title("Lines are bias_kept, and points were measured in simulated cohorts", size=10)
    figure.savefig("docs/images/planning.png", dpi=110)


if __name__ == "__main__":
    run_parts(grid, search, many_covariates, planning)
