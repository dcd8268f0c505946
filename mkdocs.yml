site_name: pyro_sshmc
strict: true
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            heading_level: 3
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - install.md
  - sampler.md
  - compiler.md
  - method.md
  - priors.md
  - troubleshooting.md
  - large-runs.md
  - stein.md
  - ordinal.md
  - regression.md
  - multilevel.md
  - formulas.md
  - tables.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks-posteriordb.md
      - benchmarks-peers.md
      - paper.md
      - benchmarks-runs.md
      - benchmarks-stein.md
      - benchmarks-ordinal.md
      - benchmarks-regression.md
  - architecture.md
  - api.md
  - credits.md
