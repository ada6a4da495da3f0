"""Estimators: from a measurement set to a model."""
