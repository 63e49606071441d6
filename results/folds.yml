# The folds' models: a fifth of the compact preset's steps.
field: {steps: 2400}
