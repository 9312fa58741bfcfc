import ast

# Each part may import only those of a lower level.
LEVELS = {
    "calibration": 1,
    "guarantees": 2,
    "predictors": 3,
    "tasks": 4,
    "losses": 5,
    "files": 5,
    "callbacks": 5,
    "experiments": 6,
    "cli": 7,
}


def test_imports_run_one_way(root):
    crossings = set()
    for path in (root / "crc_torch").rglob("*.py"):
        *folder, name = path.relative_to(root / "crc_torch").parts
        if not folder and name.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(folder) + 1:
                modules = [node.module] if node.module else [alias.name for alias in node.names]
                crossings |= {("".join(folder[:1]), module.split(".")[0]) for module in modules}
    assert ("tasks", "predictors") in crossings
    assert not {(a, b) for a, b in crossings if b in LEVELS and LEVELS[b] >= LEVELS.get(a, 0)}
