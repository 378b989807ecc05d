# The tools come from the extra `lint`, so they are the ones that CI runs, and nothing is downloaded.
repos:
  - repo: local
    hooks:
      - { id: ruff-check, name: ruff check, entry: ruff check --fix, language: system, types_or: [python, pyi] }
      - { id: ruff-format, name: ruff format, entry: ruff format, language: system, types_or: [python, pyi] }
      - { id: mypy, name: mypy, entry: mypy, language: system, files: ^hcopt/, pass_filenames: false }
      - { id: imports, name: lint-imports, entry: lint-imports, language: system, files: ^hcopt/, pass_filenames: false }
