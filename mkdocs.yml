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
  - Real recordings:
      - recordings.md
      - robustness.md
      - smoothing.md
      - live.md
  - You have a scan:
      - scans.md
      - tutorials/dynamic-mri.md
  - You have a camera:
      - cameras.md
      - tutorials/own-measurements.md
  - You have a state-space model:
      - state-space.md
      - tutorials/sensor-readings.md
      - tutorials/learn-dynamics.md
  - You have another signal:
      - signals.md
      - tutorials/calcium.md
      - tutorials/echo.md
  - You have a new algorithm:
      - tutorials/own-filter.md
      - operators.md
      - comparing.md
  - You train a tracker:
      - tutorials/learn-motion.md
      - training.md
      - lightning.md
  - The filters:
      - models.md
      - tv-window.md
      - l1-filters.md
      - penalties.md
      - dynamics.md
      - homotopy.md
      - kalman.md
      - bayesian.md
  - The command and its files:
      - cli.md
      - files.md
      - clips.md
  - Measurements:
      - study.md
      - papers.md
      - errata.md
      - performance.md
      - gpus.md
      - bibliography.md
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
