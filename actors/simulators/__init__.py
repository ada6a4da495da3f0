"""Loopback servers that speak the instruments' wire protocols, all on one simulated antenna."""
