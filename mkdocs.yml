site_name: ldfjax
site_dir: build/site
use_directory_urls: false # so that the site opens from disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false # the site fetches nothing
  # With the table of contents at the left, a line of 100 characters fits.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # One entry may describe several arguments. tests/test_docstrings.py checks the names.
              warn_missing_types: false
              warn_unknown_params: false
            extensions: [docs/hooks.py]
            filters: ["!^_"]
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - guides/your-data.md
      - guides/feeders.md
      - guides/scenarios.md
      - guides/layer.md
      - guides/ac.md
      - guides/three-phases.md
      - guides/three-phase-prices.md
      - guides/batteries.md
      - guides/prices.md
      - guides/infeasibility.md
      - guides/learning.md
      - guides/control.md
      - guides/surrogate.md
      - guides/planning.md
      - guides/constraints.md
      - guides/scale.md
  - Reference:
      - reference/model.md
      - reference/commands.md
      - reference/formats.md
      - reference/glossary.md
      - reference/paper.md
  - API:
      - api/data.md
      - api/layer.md
      - api/control.md
      - api/three-phases.md
      - api/files.md
      - api/pricing.md
      - api/diagnosis.md
      - api/planning.md
      - api/surrogate.md
      - api/scale.md
      - api/plots.md
      - api/torch.md
  - Measurements:
      - measurements/benchmarks.md
      - measurements/accuracy.md
      - measurements/reliability.md
      - measurements/solver.md
      - measurements/bounds.md
      - measurements/planning.md
      - measurements/three-phases.md
      - measurements/surrogate.md
      - measurements/training.md
      - measurements/files.md
  - Design:
      - design/map.md
      - design/solver.md
      - design/elimination.md
      - design/batteries.md
      - design/three-phases.md
      - design/surrogate.md
  - CHANGELOG.md
  - CONTRIBUTING.md
