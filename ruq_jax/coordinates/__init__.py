"""Changes of variables in which a posterior is nearly standard normal."""
