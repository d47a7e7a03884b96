"""Figures. Only a call that draws imports this room, and matplotlib with it."""
