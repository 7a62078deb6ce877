"""From any recorded motion to linear observations of the feedforward, and their posterior.

In order: a `recording` gives a `motion` and its `equations` in the force and, through friction's `holding`, in the
`errors`; the `survey` settles a `design` of terms; the samples become `sums`; these give the GP its `evidence`; and the
`estimator` does all that for each axis.
"""
