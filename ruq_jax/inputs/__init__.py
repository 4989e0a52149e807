"""Random inputs, and the map between them and independent standard normal variables."""
