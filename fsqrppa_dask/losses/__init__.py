"""Losses. Each is max θᵀr over a convex *dual set* of θ, and that set is all that the solver knows of it."""

from .base import Box, Loss
from .check import CheckLoss
from .shared import SharedLoss
from .squares import RootSquaresLoss

__all__ = ["Box", "CheckLoss", "Loss", "RootSquaresLoss", "SharedLoss"]
