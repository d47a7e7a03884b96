"""Figures. Only a call that draws imports this package, and matplotlib with it."""
