"""
Fusing two states
=================

Two trackers follow one target. Their errors are correlated, since both suffer from the target's
own manoeuvres, but nobody knows by how much. A fuser combines their estimates without that
knowledge.
"""

# %%
# Two Gaussians
# -------------
# Each tracker is sure in a different direction. :meth:`~stonesoup_hmd.Fuser.fuse` takes any number
# of states or tracks that share a time.
import matplotlib.pyplot as plt
from stonesoup.types.state import GaussianState

from stonesoup_hmd import ChernoffFuser, HarmonicMeanFuser, NaiveFuser, plot_fusion

states = [
    GaussianState([0.5, 1.0], [[2.5, -1.0], [-1.0, 1.2]]),
    GaussianState([2.0, 1.0], [[0.8, -0.5], [-0.5, 4.0]]),
]
fused = HarmonicMeanFuser().fuse(states)
print(fused.mean.round(2), fused.covar.round(2), sep="\n")

# %%
# Naive fusion counts what the trackers share twice, so its ellipse is too small unless they share
# nothing. Covariance intersection allows for the worst case. The harmonic mean lies between.
results = {
    "harmonic mean": fused,
    "covariance intersection": ChernoffFuser().fuse(states),
    "naive": NaiveFuser().fuse(states),
}
plot_fusion(states, results).set(title="2σ ellipses", aspect="equal")

# %%
# Weights
# -------
# Each weight is the trust in that input. Give your own, or let the fuser choose them.
print(HarmonicMeanFuser().fuse(states, weights=[0.9, 0.1]).mean.round(2))
print(ChernoffFuser(weighting="trace").choose_weights(states).round(2))

# %%
# Two mixtures
# ------------
# Now each tracker is unsure which of two ways the target turned. The same call fuses mixtures,
# and gives a component for each pair. Only the pair on which the trackers agree keeps much weight.
from stonesoup_hmd import GaussianMixtureState


def either(first, second, covar):
    return GaussianMixtureState.from_components(
        [GaussianState(first, covar), GaussianState(second, covar)], weights=[0.5, 0.5]
    )


mixtures = [
    either([0.0, 0.0], [5.0, 4.0], [[2.0, 0.8], [0.8, 0.8]]),
    either([5.5, 3.5], [9.0, -1.0], [[0.8, -0.6], [-0.6, 2.0]]),
]
fused = HarmonicMeanFuser().fuse(mixtures)
print(fused.weights.round(3))

ax = plot_fusion(mixtures, {"harmonic mean": fused}, style="contour")
ax.set(title="Contours holding 39% and 86%", aspect="equal")
plt.show()
