site_name: evojax_pop
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - choosing.md
  - spaces.md
  - objectives.md
  - training.md
  - models.md
  - tuning.md
  - operators.md
  - constraints.md
  - tradeoffs.md
  - pipelines.md
  - stopping.md
  - compiling.md
  - comparing.md
  - sweeps.md
  - scaling.md
  - clusters.md
  - extending.md
  - architecture.md
  - migrating.md
  - limits.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/speed.md
      - benchmarks/models.md
      - benchmarks/gpu.md
      - benchmarks/latency.md
      - benchmarks/workers.md
      - benchmarks/memory.md
      - benchmarks/quality.md
      - benchmarks/default.md
      - benchmarks/noise.md
      - benchmarks/tuning.md
      - benchmarks/constraints.md
      - benchmarks/fronts.md
      - benchmarks/randomness.md
  - api.md
validation:
  anchors: warn
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
