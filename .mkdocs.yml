site_name: jaxrep
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [site.css]
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 4 }
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: true
            docstring_section_style: list
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            heading_level: 4
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
              returns_multiple_items: false
              returns_named_value: false
nav:
  - Tutorial: index.md
  - Questions and terms: questions.md
  - Guides:
      - Models and conventions: models.md
      - Mechanisms: mechanisms.md
      - Your own mechanisms: own-mechanisms.md
      - Your own loop: own-loop.md
      - Errors: errors.md
      - Gradients and fits: gradients.md
      - Fitting by theory: fitting.md
      - Logs of decisions: decisions.md
      - Invasion and fixation: evolution.md
      - Designing a norm: design.md
      - Imitation: imitation.md
      - Shares through time: dynamics.md
      - Speed: performance.md
      - Sweeps and clusters: sweeps.md
      - In your JAX code: jax.md
      - Accelerators: accelerators.md
  - Methods:
      - Replications: replications.md
      - The founding paper: paper.md
      - All 2,080 norms: all-norms.md
      - Mathematics: mathematics.md
      - How errors are found: coverage.md
      - The simulator: simulator.md
  - Reference:
      - API: api.md
      - Command line: command-line.md
      - Routes and limits: routes.md
      - Data files: data-files.md
      - Stores: stores.md
      - Contributing: contributing.md
      - Changelog: changelog.md
