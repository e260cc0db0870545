"""Telling real tracks from false ones by how long they last.

A source's *model* is (π, λ, κ, q). Of its *lone* tracks, which no other source bears out, the
share π is real. After each detection, a real track has another with probability λ, and a false
one with κ. A track that will be detected again is missed in each scan with probability q.
"""

import numpy as np
from scipy.special import expit, logit, xlogy

from .linalg import Array


def real_probability(model: tuple[float, ...], detections: Array, misses: Array | float) -> Array:
    """The probability R / (R + F) that a lone track is real.

    It has had n detections and then m misses, which are infinite once it has ended::

        R = π λⁿ⁻¹ (λ qᵐ + 1 − λ)        F = (1 − π) κⁿ⁻¹ (κ qᵐ + 1 − κ)
    """
    share, real, false, miss = model
    unseen = miss**misses
    silence = (real * unseen + 1 - real) / (false * unseen + 1 - false)
    return expit(logit(share) + (detections - 1) * np.log(real / false) + np.log(silence))


def em_step(
    real: Array, detections: Array, lone: Array, ended: Array, prior: tuple, boundary: float
) -> tuple[float, float, float]:
    """One step of expectation maximisation for (π, λ, κ), from K tracks.

    Each is real with probability w, has had n detections, and has e = 1 if it has ended. The
    ``prior`` (a, b, c) adds one real lone track and a false ones, and a real track of b detections
    and a false one of c. The ``boundary`` L keeps the two mean lives from trading places::

        π = (Σ_lone w + 1) / (N_lone + 1 + a)
        1 / (1 − λ) = max(L, (Σ w n + b) / (Σ w e + 1))
        1 / (1 − κ) = min(L, (Σ (1 − w) n + c) / (Σ (1 − w) e + 1))
    """
    false, (false_tracks, real_life, false_life) = 1 - real, prior
    share = (real @ lone + 1) / (lone.sum() + 1 + false_tracks)
    real_life = max(boundary, (real @ detections + real_life) / (real @ ended + 1))
    false_life = min(boundary, (false @ detections + false_life) / (false @ ended + 1))
    return float(share), float(1 - 1 / real_life), float(1 - 1 / false_life)


def mixture_evidence(model: tuple, detections: Array, lone: Array, ended: Array) -> float:
    """The log likelihood of tracks' lives under the model, less that under the best single λ."""
    share, real, false, _ = model
    single = (detections - 1).sum() / max((detections - 1 + ended).sum(), 1)
    lives = [xlogy(detections - 1, own) + xlogy(ended, 1 - own) for own in (real, false, single)]
    mixed = np.logaddexp(np.log(share) + lives[0], np.log1p(-share) + lives[1])
    return float((np.where(lone, mixed, lives[0]) - lives[2]).sum())
