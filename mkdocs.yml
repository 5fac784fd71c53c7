site_name: genem
site_description: Write down a latent-variable model; genem does the EM.
site_dir: build/site
strict: true
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false # which would come from the network
  features: [navigation.sections, navigation.footer, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:Examples]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - how-em-works.md
      - gallery.md
      - coming-from.md
  - Write a model:
      - programs.md
      - state-space.md
      - many-latents.md
      - writing-a-model.md
      - included-models.md
  - Fit it:
      - fitting.md
      - troubleshooting.md
      - inference.md
      - jit-and-vmap.md
      - large-data.md
      - pictures.md
      - saving.md
      - command.md
  - Look up:
      - api.md
      - reference.md
      - performance.md
      - architecture.md
