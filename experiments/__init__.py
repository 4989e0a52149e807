"""Scripts that reproduce the figures in the docs: `python -m experiments.NAME`."""
