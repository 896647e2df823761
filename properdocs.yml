site_name: jaxprox
site_description: Fast sparse and composite optimisation in JAX
site_dir: build/site
strict: true
exclude_docs: /site/
watch: [jaxprox, examples]
hooks: [docs/site/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: materialx
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections, navigation.tabs]
  palette:
    primary: teal

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/reference.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: public
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - index.md
      - install.md
      - tutorial.md
  - Guides:
      - guides/index.md
      - Fitting a model:
          - guides/problems.md
          - guides/families.md
          - guides/composite.md
          - guides/inverse.md
          - guides/paths.md
          - guides/batches.md
          - guides/derivatives.md
          - guides/accuracy.md
      - Speed and scale:
          - guides/solvers.md
          - guides/engine.md
          - guides/scale.md
      - Working with other code:
          - guides/estimators.md
          - guides/statistics.md
          - guides/jaxopt.md
          - guides/extending.md
          - guides/files.md
          - guides/saving.md
      - Neural networks:
          - guides/training.md
          - guides/trim.md
          - guides/candidates.md
      - Models:
          - guides/covariance.md
          - guides/extreme.md
          - guides/hierarchy.md
          - guides/inference.md
          - guides/structured.md
          - guides/latent.md
          - guides/forecast.md
  - Gallery: [gallery/index.md]  # hooks.py adds a page for each example
  - Reference:
      - jaxprox: reference/jaxprox.md
      - losses: reference/losses.md
      - penalties: reference/penalties.md
      - prox: reference/prox.md
      - solvers: reference/solvers.md
      - linalg: reference/linalg.md
      - quadratic: reference/quadratic.md
      - optim: reference/optim.md
      - models.covariance: reference/covariance.md
      - models.extreme: reference/extreme.md
      - models.forecast: reference/forecast.md
      - models.hierarchy: reference/hierarchy.md
      - models.latent: reference/latent.md
      - models.structured: reference/structured.md
      - models.trim: reference/trim.md
      - sklearn: reference/sklearn.md
      - io: reference/io.md
      - plot: reference/plot.md
      - reference/algorithms.md
      - For contributors:
          - internals/architecture.md
          - internals/engine.md
  - Measurements:
      - measurements/index.md
      - measurements/linear.md
      - measurements/solvers.md
      - measurements/batches.md
      - measurements/classes.md
      - measurements/structured.md
      - measurements/models.md
      - measurements/claims.md
