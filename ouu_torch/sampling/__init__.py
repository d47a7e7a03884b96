"""Draws a model's random inputs from quasi-random points, and has the model solve them batch by batch.

It decides which samples there are, how they are shared among processes, and which factors are kept.
"""
