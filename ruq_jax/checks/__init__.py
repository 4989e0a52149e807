"""Checks of a run: for lost modes, conflicting data and memory."""
