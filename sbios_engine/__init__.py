"""Bayesian image-on-scalar regression."""
