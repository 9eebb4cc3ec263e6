site_name: lightning_patchpro
site_description: Provable repair of neural networks, as a PyTorch Lightning extension
use_directory_urls: false
exclude_docs: |
  /*.py
  __pycache__
hooks: [docs/site_files.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site_docstrings.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - recipes.md
  - Ways to repair: [rules.md, lightning.md, guard.md, weights.md]
  - Jobs: [libraries.md, filters.md, tables.md]
  - Shipping: [proofs.md, saving.md, export.md]
  - Files: [cli.md, networks.md, vnnlib.md]
  - Reference: [api.md, operators.md, results.md, glossary.md, upgrading.md]
  - Project: [architecture.md, CONTRIBUTING.md]
