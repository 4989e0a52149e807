"""Tempered sequential Monte Carlo, for posteriors that are far from normal."""
