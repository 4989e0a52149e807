"""The parts of ``exceedance``: its problem, its sampling density, and the curve that it returns."""
