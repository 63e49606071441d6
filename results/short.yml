# The per-scene models, the ablations and their control.
field: {steps: 1000}
