"""The search for the best network: starts, escapes from local minima, and the choice among candidates."""
