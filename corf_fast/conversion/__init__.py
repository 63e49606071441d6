"""From a lab's raw samples to a scene, by `scenes.make_scene`.

`reading` finds the samples' `axes` and gathers them into `channels`. The `direct_paths` then show the phase
sign and the cables' phases, and `orders` names the ways to number the elements.
"""
