"""The usual spectra of ground motion, waves and wind, for ``SpectralProcess``.

Each is a one-sided density in the circular frequency ω, in rad/s: the variance is its integral over ω ≥ 0.
Multiply a two-sided density by 2, and divide a density per hertz by 2π, to compare it with these.
"""

from ruq_jax.inputs.spectra import JONSWAP, CloughPenzien, Kaimal, KanaiTajimi, WhiteNoise

__all__ = ["CloughPenzien", "JONSWAP", "Kaimal", "KanaiTajimi", "WhiteNoise"]
