"""Checking a scene against physics, by `checks.inspect_scene`.

`pixels` tests pictures against the `conventions` of grid and frequency. `wirings` and `placements` propose
what else the description may have meant, `evidence` weighs each, and `remedies` offers those that fit.
"""
