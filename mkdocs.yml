site_name: lawpal-jax
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            inherited_members: true
            merge_init_into_class: true
markdown_extensions:
  - tables
nav:
  - index.md
  - tutorial.md
  - How to:
      - models.md
      - data.md
      - fitting.md
      - numpyro.md
      - checking.md
      - forecasting.md
      - batches.md
      - individuals.md
  - Methods:
      - choosing.md
      - methods.md
      - moment.md
      - particles.md
      - results.md
      - speed.md
  - Reference:
      - commands.md
      - catalog.md
      - api.md
      - development.md
