"""Nonlinear terms and species: a sequence of linear problems."""
