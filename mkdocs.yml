# Read by Zensical, in `make docs`.
site_name: gpsnap_torch
site_description: Position-dependent snap feedforward, learned by ILC with basis functions and a Gaussian process
docs_dir: build/docs  # written by docs/generate.py
site_dir: build/site

theme:
  font: false  # fonts would come from the network
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

use_directory_urls: false  # so that the pages open from the disk
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/generate.py:PublicFields]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            show_attribute_values: false
            members_order: source
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }

nav:
  - Home: index.md
  - Tutorials:
      - tutorial-log.md
      - tutorial-campaign.md
      - tutorial-gantry.md
  - How to:
      - learn.md
      - logs.md
      - campaigns.md
      - tours.md
      - configuration.md
      - models.md
      - results.md
      - deployment.md
      - gantry.md
      - simulation.md
      - python.md
      - performance.md
  - Explanation:
      - method.md
      - gp.md
      - placement.md
      - paper.md
  - Reference:
      - reference-commands.md
      - reference-keys.md
      - reference-python.md
      - formats.md
  - Project:
      - contributing.md
      - experiments.md
