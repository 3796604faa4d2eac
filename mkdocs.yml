site_name: lawpal-jax
# Pages load nothing from the network. They open from the disk too, but search needs a server.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
extra_css: [style.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
markdown_extensions:
  - attr_list
  - l2m4m:LaTeX2MathMLExtension
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - Getting started:
      - tutorial.md
      - concepts.md
      - gallery.md
      - choosing.md
      - from-pomp.md
      - from-odin.md
      - from-stan.md
  - Models:
      - models.md
      - large-models.md
      - places.md
      - small-outbreaks.md
      - individuals.md
      - starters.md
  - Data:
      - data.md
      - late-reports.md
  - Fitting:
      - fitting.md
      - numpyro.md
      - scripts.md
      - particles.md
      - batches.md
      - gpu.md
  - Using a fit:
      - checking.md
      - rt.md
      - forecasting.md
      - hubs.md
      - paths.md
  - Notebooks:
      - notebooks/swiss.md
      - notebooks/ebola.md
      - notebooks/abakaliki.md
      - notebooks/rotavirus.md
      - notebooks/germany_admissions.md
      - notebooks/individuals.md
  - Methods and evidence:
      - methods.md
      - moment.md
      - accuracy.md
      - results.md
      - speed.md
  - Reference:
      - troubleshooting.md
      - commands.md
      - catalog.md
      - compilation.md
      - api.md
      - references.md
      - upgrading.md
  - Contributing:
      - architecture.md
      - development.md
      - extending.md
