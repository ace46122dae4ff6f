"""Formulas against R's coxph, which needs Rscript and its packages survival and mgcv.

It tries random formulas, curves of tied and skewed columns, and every pair of operators, between
terms and inside I(). A formula agrees if every row's log hazard ratio does, which does not depend
on the terms' coding. A spline is also asked for two new rows, beyond the range of the fit.
"""

import re
import subprocess
import tempfile
import warnings
from collections import Counter
from itertools import permutations, product
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_proxtrunc as pt
from tests.regression import random_formulas

from .common import report

N_RANDOM = 600
N_ROWS = 1500
TIED = ["skewed", "capped", "floored", "heaped"]
SCRIPT = """
library(survival); library(splines)
read <- function(file) {
  d <- read.csv(file, check.names = FALSE)
  d$flag <- d$flag == "True"
  d$stage <- ordered(d$stage, levels = c(10, 4, 3, 2))
  d
}
d <- read("fitted.csv"); everyone <- read("everyone.csv")
cyclic <- function(x, df) mgcv::cSplineDes(x, quantile(x, 0:df / df))
# R scales new rows afresh inside I(), so only splines are asked for them. With a knot on the upper
# bound, R 4.2 extends a piece that has no width, and gives NaN or a flat line.
extends <- function(frame) {
  sound <- function(x) !max(attr(x, "Boundary.knots")) %in% attr(x, "knots")
  splines <- Filter(function(x) inherits(x, "basis"), frame)
  length(splines) > 0 && all(sapply(splines, sound))
}
fit <- function(terms) tryCatch({
  formula <- as.formula(paste("Surv(entry, time, event) ~", terms))
  control <- coxph.control(eps = 1e-11, iter.max = 100, timefix = FALSE)
  model <- coxph(formula, d, control = control, na.action = na.fail)
  new <- rep(NaN, nrow(everyone) - nrow(d))
  if (extends(model.frame(formula, d)))
    new <- tail(predict(model, everyone), length(new))
  c(model$linear.predictors, new)
}, error = function(error) rep(NaN, nrow(everyone)))
write.table(t(sapply(readLines("formulas.txt"), fit)), "risks.txt", row.names = FALSE,
            col.names = FALSE, na = "nan")
"""
CAUSES = (
    "collinear|same for everyone|does not vary|both called|too few different values|coincide|jump|"
    "disagree on wh(ich comes first|at that means)|how much it negates|brackets of its own|"
    "removes a term|a power crosses|is NaN|no predictor|cannot be read"
)


def curves():
    """Yield curves in our words and in R's."""
    yield "bs(u, df=5) * flag", "bs(u, df=5) * flag"
    yield "cr(u, knots=[0]) + cr(u, knots=[0]):center", "ns(u, knots=0) * center"
    yield "poly(u, 3):arm", "poly(u, 3):arm"
    yield (
        "I(capped >= 10) + bs(capped, knots=[5], degree=1)",
        "bs(capped, knots=c(5, 10, 10), degree=1)",
    )
    for x, df in product(["lambda", *TIED], range(3, 7)):
        x = f"`{x}`"
        yield f"cr({x}, df={df}, constraints='center')", f"ns({x}, df={df})"
        yield f"cs({x}, df={df})", f"ns({x}, df={df - 1})"
        yield f"cc({x}, df={df})", f"cyclic({x}, {df})"
        yield f"poly({x}, {df})", f"poly({x}, {df})"
        yield f"bs({x}, df={df}):u", f"bs({x}, df={df}):u"
        for degree in (1, 2, 3):
            yield (f"bs({x}, df={df}, degree={degree})",) * 2
        ours = f"{x}, df={df}, lower_bound=2, upper_bound=9"
        in_r = f"{x}, df={df}, Boundary.knots=c(2, 9)"
        yield f"bs({ours})", f"bs({in_r})"
        yield f"cr({ours}, constraints='center')", f"ns({in_r})"
    orders = [*permutations([3, 5, 8]), (5, 3, 5), (10, 5), (5, 0)]
    for x, knots in product(["capped", "floored"], orders):
        yield f"cr({x}, knots={list(knots)})", f"ns({x}, knots=c{knots})"
        for degree in (1, 3):
            yield (
                f"bs({x}, knots={list(knots)}, degree={degree})",
                f"bs({x}, knots=c{knots}, degree={degree})",
            )


def operators_between_terms():
    """Yield each pair of operators, with no brackets and with either pair of them."""
    signs = ["+", "-", ":", "*", "/", "%in%", "^"]
    operands = [("u", "center", "`CD4 %`"), ("(u + arm)", "flag", "stage"), ("u", "arm", "u")]
    shapes = ["{} {} {} {} {}", "({} {} {}) {} {}", "{} {} ({} {} {})"]
    for first, second, (a, b, c), shape in product(signs, signs, operands, shapes):
        text = shape.format(a, first, 2 if first == "^" else b, second, 2 if second == "^" else c)
        yield text, text
    for first, second in product(signs[:-1], "+-"):
        yield (f"u + center {first} {second}u",) * 2


def operators_inside_functions():
    """Yield each pair of operators in I(), and each with a sign before either operand."""
    in_r = {"//": "%/%", "%": "%%", "**": "^", "~": "!"}
    signs = ["+", "-", "*", "/", "//", "%", "**", "&", "|", ">", "=="]
    # Division needs operands with no zeros, and logic needs some with zeros.
    operands = [("`snp.rs1`", "`CD4 %`", "2"), ("floored", "`snp.rs1`", "flag")]
    texts = []
    for first, second, (a, b, c) in product(signs, signs, operands):
        texts.append(f"{a} {first} {b} {second} {c}")
    for sign, prefix, (a, b, c) in product(signs, "-~", operands):
        texts += [f"{prefix} {a} {sign} {b}", f"({prefix} {a}) {sign} {b}"]
        texts += [f"{b} {sign} {prefix} {a}", f"{b} * {prefix} {a} {sign} {c}"]
    for text in texts:
        translated = re.sub(r"`[^`]*`|//|%|\*\*|~", lambda sign: in_r.get(sign[0], sign[0]), text)
        yield f"I({text})", f"I({translated})"


def risks_in_r(X, y, everyone, formulas):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = X.assign(entry=y["entry"], time=y["time"], event=y["event"].astype(int))
        table.to_csv(folder / "fitted.csv", index=False)
        everyone.to_csv(folder / "everyone.csv", index=False)
        (folder / "formulas.txt").write_text("\n".join(formulas) + "\n")
        (folder / "script.R").write_text(SCRIPT)
        subprocess.run(["Rscript", "script.R"], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(folder / "risks.txt")


def compare(title, pairs, X, y, everyone):
    """Count what becomes of some formulas, and return the largest gap from R."""
    outcomes = Counter()
    largest = 0.0
    in_r = risks_in_r(X, y, everyone, [text for _, text in pairs])
    for (ours, _), expected in zip(pairs, in_r, strict=True):
        try:
            with warnings.catch_warnings(action="ignore"):
                risks = pt.PopulationCoxRegressor(formula=ours).fit(X, y).predict(everyone)
        except ValueError as error:
            cause = re.search(CAUSES, str(error))
            outcomes[f"refused: {cause[0] if cause else error}"] += 1
            continue
        known = np.isfinite(expected)
        if not known[: len(X)].all():
            outcomes[f"FITTED, THOUGH R FAILS: {ours}"] += 1
            continue
        gap = np.ptp((risks - expected)[known])
        largest = max(largest, gap)
        outcomes["agreed" if gap < 1e-6 else f"DIFFERED by {gap:.2g}: {ours}"] += 1
    print(f"{title}: {len(pairs)} formulas")
    for outcome, count in outcomes.most_common():
        print(f"{count:6} {outcome}")
    return largest


def main():
    rng = np.random.default_rng(1)
    X, y = random_formulas.make_table(N_ROWS, rng)
    drawn = [random_formulas.formula(X, rng)[:2] for _ in range(N_RANDOM)]
    X = X.assign(**random_formulas.tied_columns(N_ROWS, rng))
    beyond = X[:2].assign(**{x: [X[x].min() - 1, X[x].max() + 1] for x in ["lambda", *TIED]})
    everyone = pd.concat([X, beyond], ignore_index=True)
    sets = {
        "Random": drawn,
        "Curves": list(curves()),
        "Operators between terms": list(dict.fromkeys(operators_between_terms())),
        "Operators inside I()": list(operators_inside_functions()),
    }
    gaps = [compare(title, pairs, X, y, everyone) for title, pairs in sets.items()]
    report("Largest gap in a log hazard ratio", max(gaps), 0, 1e-6)


if __name__ == "__main__":
    main()
