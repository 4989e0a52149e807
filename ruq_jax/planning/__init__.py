"""Inspection and repair policies. ``plan_inspections.py`` lists the steps, and names the module of each."""
