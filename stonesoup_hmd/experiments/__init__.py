"""The paper's experiments, and comparisons of the rules."""
