site_name: hawkes_jax
site_description: Differentiable Hawkes processes and the queues they drive, in JAX.
theme:
  name: readthedocs
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - The model:
      - models.md
      - arrivals.md
      - streams.md
  - Jobs:
      - schedule.md
      - schedule_method.md
      - planning.md
      - command.md
      - logs.md
      - fitting.md
      - calibration.md
      - exact.md
      - capacity.md
      - simulation.md
      - servers.md
      - simulated_servers.md
      - Control: club.md
      - batches.md
      - plots.md
      - saving.md
      - ecosystem.md
  - Background:
      - methods.md
      - limits.md
      - performance.md
      - paper.md
  - reference.md
  - Contributing:
      - architecture.md
      - development.md
