site_name: torch-sparse-kf
site_description: Track changing sparse signals from compressive measurements
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation: {omitted_files: warn, anchors: warn}
hooks: [scripts/docs_hook.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            merge_init_into_class: true
            members_order: alphabetical
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - choosing.md
  - Tutorials:
      - tutorials/own-measurements.md
      - tutorials/learn-dynamics.md
      - tutorials/dynamic-mri.md
      - tutorials/own-filter.md
  - Manual:
      - operators.md
      - l1-filters.md
      - homotopy.md
      - kalman.md
      - bayesian.md
      - training.md
      - models.md
      - cli.md
      - files.md
  - Measurements:
      - papers.md
      - performance.md
  - Reference:
      - reference/filters.md
      - reference/operators.md
      - reference/solvers.md
      - reference/data.md
      - reference/unrolled.md
  - development.md
