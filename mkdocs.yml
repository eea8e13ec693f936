site_name: gekf_jax
site_dir: out/site
strict: true
use_directory_urls: false  # so that the pages also open from a folder
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]

# A page of docs/ that is not listed here goes to the end of Guides. The hooks add the README as
# index.md, and a page of Reference for each public module.
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-design.md
      - tutorial-study.md
      - tutorial-fit.md
      - tutorial-audit.md
  - Guides:
      - conventions.md
      - your-own-log.md
      - without-gnss.md
      - faults.md
      - gnss-errors.md
      - sensors.md
      - live.md
      - export.md
      - logs.md
      - satellites.md
      - tuning.md
      - learned-noise.md
      - scenarios.md
      - monte-carlo.md
      - design.md
      - navigator.md
      - filtering.md
      - your-own-model.md
      - jacobians.md
      - accuracy.md
      - performance.md
  - The paper:
      - paper.md
      - equations.md
  - Reference:
      - api.md
      - configuration.md
  - Development:
      - architecture.md
      - contributing.md

validation:
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            line_length: 80
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
