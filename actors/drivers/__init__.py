"""One small class for each instrument. Plain Python, usable without Ray."""
