"""Whether the two kinds of proxy are related enough to reveal the latent factor."""

from typing import Any

import numpy as np

from .._input.columns import RoleColumns
from .._utils.concerns import Concern, WeakProxyWarning
from .._utils.linalg import orthonormalise, standardise
from .._utils.typing import Floats

_MIN_PROXY_STRENGTH = 10.0  # the usual rule of thumb for a first-stage F statistic


def judge_proxies(columns: RoleColumns, weight: Floats) -> tuple[dict[str, Any], list[Concern]]:
    """Measure the link between the two kinds of proxies, given the covariates.

    The strength is the F statistic of their first canonical correlation, which for
    one truncation proxy is the usual first-stage F.
    """
    truncation, event, covariates = (role.values for role in columns)
    if not truncation.shape[1] and not event.shape[1]:
        return {}, []
    scores = standardise(np.concatenate([covariates, truncation, event], axis=1))[0]
    scores -= weight @ scores / weight.sum()
    covariance = (scores.T * weight) @ scores / weight.sum()
    skip, split = covariates.shape[1], covariates.shape[1] + truncation.shape[1]
    left = orthonormalise(covariance, range(split))[:, skip:]
    right = orthonormalise(covariance, [*range(skip), *range(split, len(covariance))])
    n_left, n_right = int(left.any(axis=0).sum()), int(right[:, skip:].any(axis=0).sum())
    strength = 0.0
    if n_left and n_right:
        links = left.T @ covariance @ right[:, skip:]
        explained = np.linalg.norm(links, 2 if min(n_left, n_right) > 1 else None) ** 2
        freedom = weight.sum() ** 2 / (weight @ weight) - right.any(axis=0).sum() - 1
        odds = explained / max(1 - explained, 1e-12)
        strength = max(float(odds * freedom / (n_left + n_right - 1)), 0.0)
    if strength >= _MIN_PROXY_STRENGTH:
        return {"proxy_strength": strength}, []
    message = (
        "The truncation proxies and the event proxies are barely related once the covariates are "
        f"accounted for (F = {strength:.1f}; at least {_MIN_PROXY_STRENGTH:g} is wanted), so the "
        "estimate is noisy and keeps the bias from the latent factor. Choose proxies of both kinds "
        "that reflect the same factor, or move them to `covariates` and give up adjusting for it."
    )
    return {"proxy_strength": strength}, [Concern(WeakProxyWarning, message, "weak proxies")]
