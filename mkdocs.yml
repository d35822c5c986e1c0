site_name: mbpolinsar
site_description: Fit physical scattering models to multibaseline PolInSAR data with JAX
use_directory_urls: false  # the built site also opens from a folder
watch: [README.md, CONTRIBUTING.md, mbpolinsar]
exclude_docs: |
  /hooks/
  /tutorials/output/
  /tutorials/*.ipynb
not_in_nav: /source/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: teal, accent: teal}
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [site.css]

hooks:
  - docs/hooks/equations.py
  - docs/hooks/repository.py
  - docs/hooks/reference.py
  - docs/hooks/notebooks.py

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic, tag: div}
  - toc:
      permalink: true
      toc_depth: 2
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/signatures.py]
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Validation: validation.md
  - Tutorials:
      - From a stack to a map: tutorials/map.md
      - A season of sweeps: tutorials/season.md
      - A new layer model: tutorials/layer.md
  - Data:
      - Conventions: conventions.md
      - Input formats: formats.md
      - Checking a stack: diagnosis.md
      - Simulation: simulation.md
  - Fits:
      - The default method: auto.md
      - Other methods: methods.md
      - Models: models.md
      - Settings and recipes: recipes.md
      - Large scenes: scaling.md
      - Sweeps: sweeps.md
  - Results:
      - Results and export: results.md
      - Tomography: tomography.md
      - Lidar: lidar.md
  - Project:
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Bibliography: bibliography.md
  - API:  # docs/hooks/reference.py adds a page for each module
      - Overview: api.md
