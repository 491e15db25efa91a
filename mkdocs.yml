site_name: d2ope
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py\n__pycache__/"
hooks: [docs/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions: [tables, fenced_code]
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - d2ope: index.md
  - tutorial.md
  - Guides:
      - A/B tests and bandits: ab-tests.md
      - Choosing a policy: choosing.md
      - Learning a rule: improving.md
      - Planning the next log: planning.md
      - Following up: following-up.md
      - The long run from a short test: long-run.md
      - From events to decisions: events.md
      - Faults in an export: experiments.md
      - Subscriptions and churn: subscriptions.md
      - Trials with dropouts: trials.md
      - A release gate: release-gate.md
      - Doses and prices: doses-and-prices.md
      - Repeated looks: repeated-looks.md
      - Hidden causes: hidden-causes.md
      - Your own study: own-study.md
      - alternatives.md
  - Reference:
      - warnings.md
      - glossary.md
      - api.md
      - commands.md
      - logs.md
      - files.md
      - remote.md
      - messy-logs.md
      - large-logs.md
      - policies.md
      - comparing.md
      - jobs.md
      - warehouse.md
      - operations.md
  - Evidence:
      - method.md
      - study.md
      - speed.md
      - architecture.md
