"""Fail if a part of the package imports one at or above its own level."""

import ast
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pymc_lmeasure"
LEVELS = [
    {"_messages", "_native"},
    {"_compat", "_graph", "_printing", "_progress", "_threads", "datasets"},
    {"_keywords", "data"},
    {"design", "laws", "linear"},
    {"distributions"},
    {"hazards", "reading"},
    {"moments"},
    {"terms"},
    {"summary"},
    {"refit"},
    {"criteria", "fitting", "simulation"},
    {"averaging", "borrowing", "calibration", "prediction"},
    {"trials"},
    {"examples", "plots"},
    {"__init__"},
    {"__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LEVELS) for part in parts}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                package, part, *_ = [*name.split("."), ""]
                if package == PACKAGE.name:
                    yield node.lineno, part if part in LEVEL else "__init__"


def problems():
    for path in sorted(PACKAGE.rglob("*.py")):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if own not in LEVEL:
            yield f"{path}: give {own} a place in LEVELS"
            continue
        for line, part in imported_parts(path):
            if part != own and LEVEL[part] >= LEVEL[own]:
                yield f"{path}:{line}: {own} may not import {part}"


if __name__ == "__main__":
    sys.exit("\n".join(problems()) or 0)
