"""Comparisons of the fusion rules."""
