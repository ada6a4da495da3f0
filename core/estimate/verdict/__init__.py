"""How far a fitted network can be trusted, and what to measure next."""
