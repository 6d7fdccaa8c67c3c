# The quick checks of .ci/run. Ruff reads its settings from pyproject.toml.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: [ruff]
        types_or: [python, pyi]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: [ruff]
        types_or: [python, pyi]
        require_serial: true
      - id: conflict-markers
        name: no merge conflict markers
        entry: '^(<{7}|>{7}) '
        language: pygrep
        types: [text]
