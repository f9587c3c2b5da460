site_name: cnngp-jax
site_description: Bayesian spatial regression for very large data
strict: true
use_directory_urls: false  # so that the site can be read from the disk
theme:
  name: mkdocs
  highlightjs: false  # It would be fetched from the network.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/hooks.py]
exclude_docs: "*.py"
plugins:
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/docstrings.py]
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature: false
            show_source: false
nav:
  - Home: index.md
  - Your jobs:
      - rasters.md
      - time.md
      - field-data.md
      - models.md
      - checking.md
      - reading.md
      - large-runs.md
      - numpyro.md
      - from-r.md
  - How it works: [method.md, benchmarks.md, architecture.md]
  - reference.md
  - Changelog: CHANGELOG.md
