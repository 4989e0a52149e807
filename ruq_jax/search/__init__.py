"""Searches for design points, posterior modes and failure modes."""
