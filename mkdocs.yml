site_name: scorefilter
site_description: Nonlinear filtering (data assimilation) with score-based diffusion models
use_directory_urls: false # so that site/index.html can be read without a server

# A new page needs one line here. Its title is its first heading.
nav:
  - Home: index.md # the README
  - Get started:
      - tutorial.md
      - ocean.md
  - Bring your model:
      - models.md
      - fields.md
      - grids.md
      - programs.md
      - likelihoods.md
      - transforms.md
      - fitting.md
  - Bring your data:
      - observations.md
      - timing.md
      - files.md
      - analyse.md
      - online.md
  - Choose a filter:
      - filters.md
      - method.md
      - covariance.md
      - hybrid.md
      - conditional.md
      - published.md
      - iterative.md
      - smoothing.md
  - Change it:
      - changing.md
      - extending.md
  - Run experiments:
      - configuration.md
      - sweeps.md
  - Judge a run:
      - verification.md
      - outputs.md
  - Examples:
      - examples/series.md
      - examples/era5.md
      - examples/rain.md
      - examples/pyqg.md
  - Evidence:
      - benchmarks.md
      - results.md
      - speed.md
      - paper.md
  - Reference:
      - glossary.md
      - api.md
      - architecture.md
      - bibliography.md

# Each of these stops `make docs`, which is strict.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
watch: [README.md, src]

theme:
  name: material
  font: false # the default fonts come from the network
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: # paths start at the repository's root
      check_paths: true
  - toc:
      permalink: true
      toc_depth: 2
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            # The second pattern names what only other modules use.
            filters: ["!^_", "!^(packed|stencils|surface|observing|respond|covariance|inflated)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              # One entry may describe several arguments, and types are in the signatures.
              warn_unknown_params: false
              warn_missing_types: false
