"""Finite fields, fixed point, the regenerating code, sketches and point functions."""
