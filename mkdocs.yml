site_name: pymc-moms
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
nav:
  - index.md
  - priors.md
  - formulas.md
  - results.md
  - evidence.md
  - modes.md
  - anova.md
  - networks.md
  - diagnostics.md
  - interop.md
  - migrating.md
  - method.md
  - limits.md
  - dask.md
  - calibration.md
  - benchmarks.md
  - format.md
  - upgrading.md
  - architecture.md
  - compiling.md
  - api.md
