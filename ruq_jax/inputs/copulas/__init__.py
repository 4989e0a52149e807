"""Dependence by copulas: families for a pair of variables, and the vines that join pairs."""
