"""From what the elements deliver to a picture."""
