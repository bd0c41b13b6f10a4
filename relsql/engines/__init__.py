"""Where SQL runs. Nothing here knows the algorithm."""
