site_name: isojax
theme:
  name: readthedocs
nav:
  - index.md
  - Tutorials:
      - tutorial.md
      - pieces.md
  - guide.md
  - tables.md
  - jax.md
  - reference.md
  - limits.md
  - certificate.md
  - paper.md
  - benchmarks.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/fence_examples.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
