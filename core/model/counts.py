"""How many numbers a network has to be told. Plans, the estimator and its advice all count with this."""

MAGNITUDES_EACH = 4  # for each complex unknown of a linear problem, from which phase retrieval is reliable
_OF_PAIRS = {"none": 0.0, "symmetric": 0.5, "free": 1.0}


def count_unknowns(elements: int, ports: float, *, coupling: str = "symmetric", loads: int = 0) -> float:
    """Complex unknowns, for elements that each have a way to so many independent `ports`, and `loads` numbers of their
    own. Two states need none: the gauge makes their reflections 0 and 1."""
    return elements * (_OF_PAIRS[coupling] * (elements - 1) + ports + loads)
