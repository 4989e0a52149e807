"""Importance samplers that users assemble from the public parts in ``ruq.parts``."""
