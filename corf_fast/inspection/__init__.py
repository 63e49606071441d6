"""Checking a scene against physics, and finding the slips in its description."""
