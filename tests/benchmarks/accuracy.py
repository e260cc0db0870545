"""How far the mixture rules are from quadrature: the figures on the manual's maths page.

Run ``python tests/benchmarks/accuracy.py``.
"""

import warnings

import numpy as np

from stonesoup_hmd import FusionWarning, functions
from stonesoup_hmd.functions import Mixture

CASES = 300


def line_mixture(weight, means, variances):
    shaped = np.reshape(means, (2, 1)), np.reshape(variances, (2, 1, 1))
    return Mixture(np.log([weight, 1 - weight]), *shaped)


def apart(rng):
    means = rng.normal([0, 15], 0.7)
    return line_mixture(rng.uniform(0.1, 0.9), means, rng.uniform(0.5, 2, 2))


def overlapping(rng):
    return line_mixture(rng.uniform(0.1, 0.9), rng.normal(0, 1, 2), rng.uniform(0.5, 2, 2))


def nested(rng):
    variances = rng.uniform([0.5, 10], [2, 100])
    return line_mixture(rng.uniform(0.8, 0.98), rng.normal(0, 0.7, 2), variances)


def scattered(rng, n, size, reach, decades):
    factors = rng.normal(size=(size, n, n + 2))
    covars = factors @ factors.swapaxes(-1, -2) / n + 0.1 * np.eye(n)
    covars *= 10 ** rng.uniform(-decades, decades, (size, 1, 1))
    return Mixture(np.log(rng.uniform(0.1, 1, size)), rng.normal(0, reach, (size, n)), covars)


def lattice(low, high):
    axes = np.linspace(low, high, 4001 if len(low) == 1 else 301).T
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(low))


def quadrature(log_density, inputs, weights):
    """A fine grid over where a coarse one finds the density, and the mass at each point."""
    n = inputs[0].means.shape[-1]
    reach = np.full(n, 80 if n == 1 else 25)
    points = lattice(-reach, reach)
    logs = log_density(points, inputs, weights)
    found = points[logs > logs.max() - 18]
    points = lattice(found.min(0) - 0.2, found.max(0) + 0.2)
    logs = log_density(points, inputs, weights)
    masses = np.exp(logs - logs.max())
    return points, masses / masses.sum()


def moment_errors(fused, points, masses):
    """The mean's error in σ, and the variance's in percent, each in its worst direction."""
    mean = masses @ points
    factor = np.linalg.cholesky((points - mean).T * masses @ (points - mean))
    ratios = np.linalg.eigvalsh(np.linalg.solve(factor, np.linalg.solve(factor, fused.covar).T))
    return np.linalg.norm(np.linalg.solve(factor, fused.mean - mean)), 100 * abs(ratios - 1).max()


def denominators(rng):
    print("Error of the variance in percent: median, 95th percentile")
    for family in (apart, overlapping, nested):
        errors = {"pairwise": [], "shared": [], "exact": []}
        for _ in range(CASES):
            inputs = [family(rng), family(rng)]
            truth = quadrature(functions.log_harmonic_density, inputs, None)
            for name, found in errors.items():
                try:
                    fused = functions.harmonic_mixture_mean(inputs, denominator=name)
                except FusionWarning:
                    continue
                found.append(moment_errors(fused, *truth)[1])
        for name, found in errors.items():
            spread = np.percentile(found, [50, 95]).round(2) if found else "-"
            print(f"  {family.__name__}, {name}: {spread}, fell back in {CASES - len(found)}")


def exact_within_the_gate(rng):
    print("Exact denominator, worst error: mean in σ, variance in percent")
    for n in (1, 2):
        for sizes in [(1, 1), (2, 2), (1, 1, 1), (2, 2, 2)]:
            errors = []
            while len(errors) < CASES // 3:
                inputs = [functions.prune(scattered(rng, n, m, 2.5, 1), m) for m in sizes]
                pairs = [(a, b) for a in inputs for b in inputs]
                distances = functions.association_distance(
                    [(a.mean, b.mean) for a, b in pairs], [(a.covar, b.covar) for a, b in pairs]
                )
                if distances.max() <= functions.association_threshold(n):
                    weights = rng.dirichlet(np.full(len(sizes), 2))
                    fused = functions.harmonic_mixture_mean(inputs, weights, "exact")
                    truth = quadrature(functions.log_harmonic_density, inputs, weights)
                    errors.append(moment_errors(fused, *truth))
            print(f"  {n}-D, components {sizes}: {np.max(errors, 0).round(3)}")


def exact_in_more_dimensions(rng):
    """Unit covariances differ along one line only, so a 1-D quadrature gives the truth."""
    print("Exact denominator at the edge of the gate, worst error of the variance in percent")
    for n in (2, 6, 12):
        distance = np.sqrt(2 * functions.association_threshold(n))
        on_line = [Mixture.from_gaussian(np.array([x]), np.eye(1)) for x in (0.0, distance)]
        points, masses = quadrature(functions.log_harmonic_density, on_line, None)
        variance = masses @ (points[:, 0] - distance / 2) ** 2
        errors = []
        for line in rng.normal(size=(CASES // 3, n)):
            line /= np.linalg.norm(line)
            inputs = [Mixture.from_gaussian(x * line, np.eye(n)) for x in (0, distance)]
            fused = functions.harmonic_mixture_mean(inputs, denominator="exact")
            truth = np.eye(n) + (variance - 1) * np.outer(line, line)
            errors.append(abs(np.linalg.eigvals(np.linalg.solve(truth, fused.covar)) - 1).max())
        print(f"  {n}-D: {100 * max(errors):.1f}")


def chernoff(rng):
    print("Total variation from the geometric mean: PCF, sigma-point, share that the latter wins")
    for n in (1, 2):
        errors = []
        for _ in range(CASES):
            inputs, weight = [scattered(rng, n, 2, 1, 0) for _ in range(2)], rng.uniform(0.2, 0.8)
            weights = [weight, 1 - weight]
            rules = functions.pseudo_chernoff, functions.sigma_point_chernoff
            results = [rule(inputs, weights) for rule in rules]
            points, truth = quadrature(functions.log_geometric_density, inputs, weights)
            found = np.exp([functions.log_arithmetic_density(points, [r]) for r in results])
            errors.append(abs(found / found.sum(1, keepdims=True) - truth).sum(1) / 2)
        plain, fitted = np.transpose(errors)
        print(f"  {n}-D: {plain.mean():.3f}, {fitted.mean():.3f}, {(fitted < plain).mean():.0%}")


if __name__ == "__main__":
    warnings.simplefilter("error", FusionWarning)
    for study in (denominators, exact_within_the_gate, exact_in_more_dimensions, chernoff):
        study(np.random.default_rng(0))
