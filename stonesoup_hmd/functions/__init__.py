"""The maths, as pure functions on float arrays with any leading batch axes."""

from .arithmetic import arithmetic_mean, moments
from .association import association_distance, association_threshold
from .chernoff import covariance_intersection, pseudo_chernoff
from .correlated import cross_covariance_fusion
from .densities import Gaussian, Mixture
from .errors import FusionError, FusionWarning
from .harmonic import harmonic_mean, harmonic_mixture_mean
from .intersection import ellipsoidal_intersection, inverse_covariance_intersection
from .log_density import log_arithmetic_density, log_geometric_density, log_harmonic_density
from .product import naive_mixture_product, naive_product
from .reduction import merge, prune
from .sigma_point import sigma_point_chernoff
from .union import covariance_union
from .weighting import fast_weights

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
