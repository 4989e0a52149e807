"""Problems, observations, and the integrand that methods see."""
