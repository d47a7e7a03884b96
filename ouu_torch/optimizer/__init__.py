"""Minimizes a stochastic program. `Training` chooses the samples, and an `Optimizer` descends on them.

Neither remembers anything but caches. All that they know is a `TrainingState`, which a checkpoint holds.
"""
