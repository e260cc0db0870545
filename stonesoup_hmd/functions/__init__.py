"""The maths, as pure functions on float arrays with any leading batch axes."""

from ._arithmetic import arithmetic_mean, moments
from ._association import association_distance, association_threshold
from ._chernoff import covariance_intersection, pseudo_chernoff
from ._correlated import cross_covariance_fusion
from ._densities import Gaussian, Mixture
from ._errors import FusionError, FusionWarning
from ._harmonic import harmonic_mean, harmonic_mixture_mean
from ._intersection import ellipsoidal_intersection, inverse_covariance_intersection
from ._log_density import log_arithmetic_density, log_geometric_density, log_harmonic_density
from ._product import naive_mixture_product, naive_product
from ._reduction import merge, prune
from ._sigma_point import sigma_point_chernoff
from ._union import covariance_union
from ._weighting import fast_weights

__all__ = [
    "FusionError",
    "FusionWarning",
    "Gaussian",
    "Mixture",
    "arithmetic_mean",
    "association_distance",
    "association_threshold",
    "covariance_intersection",
    "covariance_union",
    "cross_covariance_fusion",
    "ellipsoidal_intersection",
    "fast_weights",
    "harmonic_mean",
    "harmonic_mixture_mean",
    "inverse_covariance_intersection",
    "log_arithmetic_density",
    "log_geometric_density",
    "log_harmonic_density",
    "merge",
    "moments",
    "naive_mixture_product",
    "naive_product",
    "prune",
    "pseudo_chernoff",
    "sigma_point_chernoff",
]
