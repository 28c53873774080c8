site_name: histmatch
site_description: Bayesian history matching for slow simulators
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            show_root_heading: true
            show_source: false
            members_order: source
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - Guides:
      - targets.md
      - running.md
      - clusters.md
      - command-line.md
      - tables.md
      - diagnostics.md
      - changing.md
      - stochastic.md
      - resolutions.md
      - plots.md
      - emulators.md
      - samplers.md
  - Analysis:
      - robust-design.md
      - posterior.md
      - decisions.md
      - propagation.md
      - sensitivity.md
      - scenarios.md
  - Look-up:
      - methods.md
      - hmer.md
      - study-file.md
      - limits.md
      - benchmarks.md
      - reference.md
      - contributing.md
