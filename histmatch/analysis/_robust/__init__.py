"""Designs that meet their targets despite scatter, noise and the emulators' doubt."""
