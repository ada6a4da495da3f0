"""The receivers' side once the coupling is known, which is a linear problem: the paper's Phase 2."""
