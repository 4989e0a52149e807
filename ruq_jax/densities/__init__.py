"""Sampling densities that adaptive methods fit."""
