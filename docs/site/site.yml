# The settings for Zensical, which build.py completes and copies to build/site.
site_name: fhdp-mpc
site_description: Nonlinear model-predictive control inside Gymnasium
docs_dir: pages
site_dir: html
use_directory_urls: false # so that it can be read from the disk too

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

extra_css: [docs/site/style.css]

markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../.., ../../envs]
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 2
            inherited_members: [best, notes, save, save_plot, steps, summaries, total_reward]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# Paths are from the repository's root. The build adds what is not listed: to Measurements if it lies
# in that folder, and else to How to.
nav:
  - Home: README.md
  - Tutorial: docs/tutorial.md
  - How to:
      - docs/models.md
      - docs/robots.md
      - docs/learned-models.md
      - docs/fitting.md
      - docs/problems.md
      - docs/recipes.md
      - docs/switching.md
      - docs/examples.md
      - docs/methods.md
      - docs/sampling.md
      - docs/agent.md
      - docs/sensors.md
      - docs/risk.md
      - docs/export.md
      - docs/gymnasium.md
      - docs/env-as-model.md
      - docs/comparing.md
      - docs/safety-filter.md
      - docs/learning.md
  - Reference:
      - docs/reference.md
      - docs/troubleshooting.md
      - docs/glossary.md
      - docs/command-line.md
      - docs/envs.md
      - docs/platforms.md
      - CHANGELOG.md
  - Measurements:
      - docs/performance.md
      - docs/measurements/step-time.md
      - docs/rl-baselines.md
  - Inside:
      - docs/how-it-works.md
      - docs/paper.md
      - docs/architecture.md
      - CONTRIBUTING.md
