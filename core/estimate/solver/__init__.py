"""One least-squares solver for every form of the model. It works on arrays, and knows nothing of measurements."""
