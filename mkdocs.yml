site_name: hawkes_jax
site_description: Differentiable Hawkes processes and the queues they drive, in JAX.
# Links then work in a site that is opened as files, too.
use_directory_urls: false
theme:
  name: material
  font: false # The system's fonts, so that no page needs the network.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    primary: blue grey
    accent: deep orange
extra_css:
  - stylesheets/extra.css
hooks:
  - docs_build/example_pages.py
  - docs_build/formulas.py
watch:
  - examples
markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }
not_in_nav: /examples/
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
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            # A table would call every argument of a generated constructor required.
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/next_week.md
      - tutorials/poisson_sizing.md
      - tutorials/gradient_descent.md
      - tutorials/erlang_c.md
      - tutorials/club.md
      - tutorials/million_models.md
      - examples.md
  - How-to:
      - From a log to a decision:
          - logs.md
          - schedule.md
          - planning.md
      - Building and fitting models:
          - models.md
          - arrivals.md
          - streams.md
          - fitting.md
          - calibration.md
          - saving.md
      - Computing with a model:
          - exact.md
          - capacity.md
          - simulation.md
          - servers.md
          - simulated_servers.md
          - club.md
          - batches.md
          - ecosystem.md
  - Background:
      - model.md
      - glossary.md
      - methods.md
      - schedule_method.md
      - performance.md
      - paper.md
  - Reference:
      - reference.md
      - command.md
      - plots.md
      - limits.md
  - Contributing:
      - architecture.md
      - development.md
