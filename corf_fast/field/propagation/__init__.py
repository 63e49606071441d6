"""From a transmitter's position to the waves that reach the array."""
