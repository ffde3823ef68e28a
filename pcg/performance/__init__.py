"""Measuring where a step's time goes, and a model of it."""
