"""The closed fields: those whose grad, curl or div is zero, so that only a mass term sees them.

- `fields` solves with that term on a basis Z of them, and `laws` does so for each field of a form.
- `harmonic` finds those that are orthogonal to all exact ones, and `kernel` those without energy.
- `leak` finds the part of a source that no field can balance.
- `split` is the system for x = w + Z φ, with a method that builds on that for x.
- `lift` extends boundary values as a closed field.
"""
