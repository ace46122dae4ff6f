"""The bias that weak proxies keep: its warning, that warning's advice, and the planning figure."""

import functools
import itertools
import re
import warnings

import numpy as np
from sklearn.model_selection import GridSearchCV

import sklearn_proxtrunc as pt
from sklearn_proxtrunc.datasets import make_cohort

from .common import AT_ONE, ROLES, SIEVE, repeat, report, report_mean, run_parts

NOISES = (0.25, 0.5, 0.75, 1)
SIZES = (1000, 4000, 16_000)
ALPHAS = (5, 50, 500)
TRUTH = make_cohort(100, random_state=0).truth(AT_ONE)


def with_sieve(kind=pt.PEBEstimator, alpha=5, **roles):
    return kind(**ROLES | roles, bridge=pt.SieveBridgeRegressor(alpha=alpha))


def judge(estimator, X, y):
    """Return the error, whether the interval covers, and if any warning or that of proxies came."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        row = pt.bootstrap(estimator, X, y, AT_ONE, refit=False).summary().iloc[0]
    covers = row["ci_lower"] <= TRUTH <= row["ci_upper"]
    return row["estimate"] - TRUTH, covers, bool(caught), "WeakProxy" in row["warning"]


def by_alpha(kind, noise, size, alphas, seed):
    cohort = make_cohort(size, proxy_noise=noise, random_state=seed)
    return [judge(with_sieve(kind, alpha), cohort.X, cohort.y) for alpha in alphas]


def warning():
    for kind in (pt.PEBEstimator, pt.PQBEstimator):
        found = []
        for noise, size in itertools.product(NOISES, SIZES):
            found.append(repeat(functools.partial(by_alpha, kind, noise, size, ALPHAS), 30))
        _, covers, warned, _ = np.vstack(found).reshape(-1, 4).T
        report_mean(f"{kind.__name__}: fits with no warning cover", covers[warned == 0], 0.85, 1)
        report_mean("    those with one cover", covers[warned == 1])
        for size, count in zip(SIZES, (600, 200, 100), strict=True):
            sound = repeat(functools.partial(by_alpha, kind, 0.25, size, [5]), count)
            report_mean(f"    warned at the default noise, n = {size}", sound[:, 0, 2], 0, 0.05)
            report_mean("        of weak proxies", sound[:, 0, 3], 0, 0.05)


def tuned(seed):
    cohort = make_cohort(2000, scenario="weak_proxies", random_state=seed)
    search = GridSearchCV(with_sieve(), {"bridge__alpha": ALPHAS}, cv=3)
    best = search.fit(cohort.X, cohort.y).best_estimator_
    return best.bridge.alpha, *judge(best, cohort.X, cohort.y)


def search():
    alpha, _, covers, _, warned = repeat(tuned, 100).T
    report_mean("weak_proxies, n = 2000: a search raises alpha", alpha > 5)
    report_mean("    the interval then covers", covers[alpha > 5])
    report_mean("    and there is a warning", warned[alpha > 5], 0.95, 1)


def follow_advice(seed):
    """Return the errors of product-limit, of a warned fit, and after each piece of advice."""
    cohort = make_cohort(2000, proxy_noise=0.6, random_state=seed)
    noise = np.random.default_rng([seed, 1]).normal(size=(len(cohort.y), 12))
    unrelated = [f"unrelated_{j}" for j in range(noise.shape[1])]
    X = cohort.X.assign(**dict(zip(unrelated, noise.T, strict=True)))
    crowded = {"truncation_proxies": ["w1", *unrelated]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        warned = with_sieve(**crowded).fit(X, cohort.y)
    estimators = [
        pt.PLEstimator(),
        with_sieve(alpha=0, **crowded),
        with_sieve(),
        pt.EntryCoxEstimator(covariates=list(X)),
    ]
    fits = [warned, *(estimator.fit(X, cohort.y) for estimator in estimators)]

    advised = re.search(r"about ([\d,]+) subjects", " ".join(str(one.message) for one in caught))
    size = int(advised[1].replace(",", "")) if advised else len(X)
    larger = make_cohort(size, proxy_noise=0.6, random_state=seed + 1000)
    noise = np.random.default_rng([seed, 2]).normal(size=(size, len(unrelated)))
    X = larger.X.assign(**dict(zip(unrelated, noise.T, strict=True)))
    fits.append(with_sieve(**crowded).fit(X, larger.y))
    return warned.diagnostics_.bias_kept, size, *(fit.estimate(AT_ONE) - TRUTH for fit in fits)


def advice():
    foretold, size, warned, usual, *advised = repeat(follow_advice, 100).T
    report_mean("12 unrelated proxies, n = 2000: bias_kept", foretold)
    report_mean("    the share that was kept", warned / usual.mean())
    names = [
        "alpha=0",
        "fewer columns",
        "the entry model",
        f"about {np.median(size):,.0f} subjects",
    ]
    for name, errors in zip(names, advised, strict=True):
        report_mean(f"    with {name}", errors / usual.mean())


def measure(noise, size, seed):
    cohort = make_cohort(size, proxy_noise=noise, random_state=seed)
    peb = pt.PEBEstimator(**ROLES, bridge=SIEVE).fit(cohort.X, cohort.y)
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
    run_parts(warning, search, advice, planning)
