"""Markov chains, tempering, and the error of their estimates."""
