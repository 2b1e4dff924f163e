site_name: pymc-moms
site_description: Exact Bayesian variable selection and Bayes factors for PyMC
# Pages link to each other's files, so the site can be read without a server.
use_directory_urls: false
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
extra_css: [theme/style.css]
hooks: [docs/theme/notebooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/theme/signatures.py]
            heading_level: 2
            line_length: 88
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Learn:
      - index.md
      - experiment.md
      - Worked examples:
          - notebooks/1-start.md
          - notebooks/2-diabetes.md
          - notebooks/3-mixed-logistic.md
          - notebooks/4-item-factors.md
          - notebooks/5-subspaces.md
          - notebooks/6-from-bernoulli.md
          - notebooks/7-anova.md
          - notebooks/8-networks.md
          - notebooks/9-growth-curves.md
          - notebooks/10-meta-analysis.md
  - How-to guides:
      - Set up an analysis:
          - overview.md
          - data.md
          - priors.md
      - Fit a model:
          - tests.md
          - regression.md
          - random-effects.md
          - missing.md
          - anova.md
          - networks.md
          - discrete.md
          - modes.md
          - dask.md
      - Read the results:
          - results.md
          - hypotheses.md
          - post-hoc.md
          - diagnostics.md
          - evidence.md
          - comparing.md
      - Work with other tools:
          - interop.md
          - migrating.md
          - upgrading.md
  - Explanation:
      - Methods:
          - method.md
          - evidence-method.md
          - comparing-method.md
          - modes-method.md
          - anova-method.md
          - networks-method.md
      - Accuracy and speed:
          - calibration.md
          - benchmarks.md
      - For contributors:
          - architecture.md
          - compiling.md
  - Reference:
      - Functions and classes:
          - api.md
          - api/priors.md
          - api/sampling.md
          - api/linear.md
          - api/stats.md
          - api/models.md
          - api/tables.md
          - api/hypotheses.md
          - api/comparing.md
          - api/figures.md
          - api/networks.md
          - api/interop.md
          - api/data.md
      - Other reference:
          - formulas.md
          - limits.md
          - format.md
          - glossary.md
          - citing.md
