"""The bench: drivers, their simulators, the rig file and the Ray actors."""
