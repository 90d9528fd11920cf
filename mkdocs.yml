# `make docs` builds this into site/, which needs no network and no server.
site_name: carrywise
site_description: Calibrate, solve, backtest and paper-trade the staked-coin cash-and-carry trade.
exclude_docs: hooks/
extra_css: [site.css]
watch: [README.md, carrywise, examples]

nav:
  - Start:
      - Overview: index.md # the README
      - From a market to a decision: examples/market_to_decision.md # the notebook
      - Results: results.md
  - How-to:
      - Fetch from a venue: venues.md
      - Use your own files: data.md
      - Backtest: backtesting.md
      - Run a book: book.md
      - Mints, redemptions and crowding: flows.md
      - Choose or write a strategy: strategies.md
      - Sweep a grid: sweeps.md
      - Stress a position: stress.md
      - Replay Ethena: ethena.md
      - Simulate: simulation.md
      - Paper-trade: paper-trading.md
      - Write reports: reports.md
      - Export to vectorbt: vectorbt.md
  - Method:
      - The control problem: model.md
      - Its four extensions: extensions.md
      - Calibration: calibration.md
      - The no-trade band: banded.md
      - Allocation on a book: allocation.md
      - Impact and capacity: impact.md
      - Margin and liquidation: margin.md
      - Is it luck?: luck.md
  - Reference:
      - Commands: commands.md
      - Python API: api.md
      - Functions and classes: reference.md # from the docstrings
      - Performance: performance.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: { primary: blue grey, accent: indigo }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

hooks:
  - docs/hooks/equations.py
  - docs/hooks/pages.py
  - docs/hooks/offline_search.py

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: { mode: generic }
  - toc:
      permalink: true
      # Anchors as GitHub makes them, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify
        kwds: { case: lower }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            extensions: [docs/hooks/signatures.py]
            filters: ["!^_", "!^model_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
