"""Salome's MED files. meshio gives families in place of groups, and fails on a family in none."""

import re
from pathlib import Path

import numpy as np

from . import isolated
from .contents import NO_GROUP, Contents, Group, no_simplices
from .listing import typed_block

SIMPLICES = {"PO1": 0, "SE2": 1, "SE3": 1, "TR3": 2, "TR6": 2, "TE4": 3, "T10": 3}


def read(path: Path) -> Contents:
    """The contents of a file. Each element is in one family, and a family in any groups."""
    (tree,) = isolated.run("h5py", (str(path), "/"))
    meshes = [key[8:] for key in tree if re.fullmatch("ENS_MAA/[^/]*", key)]
    if len(meshes) != 1:
        raise ValueError(f"it holds the meshes {meshes}. Save one in a file of its own.")
    if (about := tree[f"ENS_MAA/{meshes[0]}"]).get("TYP") or about.get("REP"):
        raise ValueError("it has a structured grid or curvilinear coordinates. Save simplices.")
    step = min(key for key in tree if key.endswith("/NOE/COO")).removesuffix("/NOE/COO")
    points = tree[f"{step}/NOE/COO"].reshape(about.get("ESP", about["DIM"]), -1).T
    families = dict[str, list[int]]()
    for key in (key for key in tree if key.endswith("/GRO/NOM")):
        for name in re.findall(b".{80}", tree[key].tobytes(), re.DOTALL):
            group = name.partition(b"\0")[0].strip().decode(errors="replace")
            families.setdefault(group, []).append(tree[key.removesuffix("/GRO/NOM")]["NUM"])
    lists = [("PO1", np.arange(len(points))[:, None], tree.get(f"{step}/NOE/FAM", 0))]
    for key in (key for key in tree if re.fullmatch(f"{re.escape(step)}/MAI/[^/]*", key)):
        if (kind := key[-3:]) not in SIMPLICES:
            raise no_simplices(kind)
        nodes = tree[f"{key}/NOD"].reshape(int(re.sub(r"\D", "", kind)), -1).T - 1
        lists.append((kind, nodes, tree.get(f"{key}/FAM", 0)))
    blocks, names = [], []
    for kind, nodes, family in lists:  # Without groups, the families' numbers serve as tags.
        tags = NO_GROUP if families else np.where(family < 0, -family, NO_GROUP)
        blocks.append(typed_block("", SIMPLICES[kind], nodes, tags))
        for number, (group, numbers) in enumerate(families.items(), start=1):
            if (chosen := np.isin(family, numbers)).any():
                blocks.append(typed_block("", SIMPLICES[kind], nodes[chosen], number))
                names.append(Group(group, SIMPLICES[kind], number))
    return Contents(points, blocks, names, [])
