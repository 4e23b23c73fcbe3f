site_name: torch-sparse-kf
site_description: Track changing sparse signals from compressive measurements
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, {pymdownx.snippets: {check_paths: true}}]
validation: {omitted_files: warn, anchors: warn}
exclude_docs: "*.py*"
hooks: [docs/reference/hook.py]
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
  - gallery.md
  - choosing.md
  - Train dynamics:
      - tutorials/learn-dynamics.md
      - tutorials/sensor-network.md
      - tutorials/learn-motion.md
      - dynamics.md
      - fields.md
      - training.md
      - models.md
  - Run filters:
      - cli.md
      - gpus.md
      - live.md
  - Benchmark filters:
      - comparing.md
      - tutorials/own-benchmark.md
      - tutorials/own-filter.md
      - operators.md
  - Your data:
      - scans.md
      - tutorials/dynamic-mri.md
      - cameras.md
      - tutorials/own-measurements.md
      - state-space.md
      - tutorials/sensor-readings.md
      - signals.md
      - tutorials/calcium.md
      - tutorials/echo.md
      - files.md
      - clips.md
  - Algorithms:
      - l1-filters.md
      - kalman.md
      - windows.md
      - robustness.md
      - smoothing.md
      - bibliography.md
  - Measurements:
      - accuracy.md
      - recordings.md
      - study.md
      - performance.md
      - papers.md
  - Reference:
      - reference/filters.md
      - reference/operators.md
      - reference/solvers.md
      - reference/data.md
      - reference/evaluation.md
      - reference/running.md
      - reference/unrolled.md
      - reference/extend.md
  - development.md
