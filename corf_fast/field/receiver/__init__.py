"""From the waves that reach the array to what its elements deliver."""
