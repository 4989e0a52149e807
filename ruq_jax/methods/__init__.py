"""Estimators, and the driver that they share."""
