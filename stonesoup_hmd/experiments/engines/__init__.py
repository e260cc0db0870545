"""The Monte Carlo engines, and the scenarios and methods that they run."""
