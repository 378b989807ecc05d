"""One name, one thing."""

import ast
from collections import defaultdict
from pathlib import Path

import hcopt


def test_no_two_classes_share_a_name():
    package, files_of = Path(hcopt.__file__).parent, defaultdict(list)
    for file in package.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                files_of[node.name.lstrip("_")].append(file.relative_to(package).as_posix())
    assert files_of["Study"] == ["study/study.py"]
    assert {name: files for name, files in files_of.items() if len(files) > 1} == {}
