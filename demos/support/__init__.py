"""What the demos of devices share, so that each can stay a lesson.

`command` has their options and errors, `groups` the materials and walls of a mesh, and `reports`
their tables and pictures. `cavities`, `corners`, `lattices` and `ports` have what one demo each
needs to know of its meshes.
"""

from pathlib import Path

MESHES = Path(__file__).parents[1] / "meshes"
