"""Finite fields, fixed point and the ramp secure regenerating code."""
