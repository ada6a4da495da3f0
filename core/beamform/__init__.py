"""Choosing a configuration and a feed signal from a model."""
