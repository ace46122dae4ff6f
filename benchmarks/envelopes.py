"""How often the envelopes of a hazard ratio and of a difference cover the truth."""

import functools

import numpy as np

import sklearn_proxtrunc as pt

from .common import ANY, AT_ONE, repeat, report, report_mean
from .designs import WITH_X, Exposure

N_SAMPLES = 4000
N_COHORTS = 100
SETTINGS = {
    "Sound": Exposure(),
    "A second factor": Exposure(second_factor=True),
    "Proportional hazards": Exposure(proportional=True),
    "Entry affects the event": Exposure(entry_acts=True),
}
ESTIMANDS = [pt.HazardRatio(["x", "z"], horizon=2), pt.Difference(AT_ONE, by="x", groups=(1, 0))]
QUANTITIES = ["log ratio of x", "log ratio of z", "difference"]


def judge(design, truths, seed):
    """Return the errors, whether each interval covers, and the envelope's relative width."""
    cohort = design(N_SAMPLES, random_state=seed)
    peb = pt.PEBEstimator(**WITH_X)
    found = []
    for estimand, truth in zip(ESTIMANDS, truths, strict=True):
        scale = np.log if isinstance(estimand, pt.HazardRatio) else np.asarray
        try:
            table = pt.robustness(peb, cohort.X, cohort.y, estimand).summary()
        except ValueError:  # a refusal, which the count of cohorts shows
            found += [[np.nan] * 5] * np.size(truth)
            continue
        fitted, adjusted, envelope = (
            scale(
                table[table["variant"] == name][["estimate", "ci_lower", "ci_upper"]].to_numpy()
            ).T
            - scale(truth)
            for name in ("fitted", "entry_adjusted", "envelope")
        )
        covers = [(one[1] <= 0) & (one[2] >= 0) for one in (fitted, envelope)]
        width = (envelope[2] - envelope[1]) / (fitted[2] - fitted[1])
        found += np.transpose([fitted[0], adjusted[0], *covers, width]).tolist()
    return found


if __name__ == "__main__":
    for setting, design in SETTINGS.items():
        truths = list(map(design(N_SAMPLES, random_state=0).truth, ESTIMANDS))
        found = repeat(functools.partial(judge, design, truths), N_COHORTS)
        for quantity, own in zip(QUANTITIES, found.transpose(1, 2, 0), strict=True):
            error, adjusted, fitted, envelope, width = own[:, ~np.isnan(own[0])]
            report_mean(f"{setting}, {quantity}: the envelope covers", envelope, 0.9, 1)
            note = (
                f"fitted covers {fitted.mean():.2f}; bias {error.mean():+.3f}, "
                f"and entry-adjusted {adjusted.mean():+.3f}"
            )
            target = (0, 2.6) if setting == "Sound" else ANY
            report("    its median width", np.median(width), *target, note)
