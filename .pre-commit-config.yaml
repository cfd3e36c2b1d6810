# The tools are those that scripts/test installs, so the hooks and CI agree.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: .venv/bin/ruff check --fix, language: system, types: [python]}
      - {id: format, name: format, entry: .venv/bin/ruff format, language: system, types: [python]}
      - id: imports
        name: imports
        entry: .venv/bin/lint-imports --no-cache
        language: system
        pass_filenames: false
        types: [python]
