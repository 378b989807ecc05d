site_name: hcopt
site_description: N-1 PV hosting capacity of radial distribution networks
site_dir: build/site
use_directory_urls: false # so that the pages open from a folder, with no server

theme:
  name: material
  font: false # or it would be fetched from another host
  palette: { primary: teal }
  features: [content.code.copy, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true # a dataclass's fields are then its signature
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to.md
      - reports.md
      - three-phase.md
      - hourly-map.md
      - sample.md
      - long-proofs.md
      - batch.md
      - api.md
      - bench.md
  - Reference:
      - study.md
      - utility-rules.md
      - networks.md
      - opendss-files.md
      - inputs.md
      - commands.md
      - reference.md
      - glossary.md
  - Methods and results:
      - model.md
      - proof.md
      - misocp.md
      - three-phase-method.md
      - ranker.md
      - benchmarks.md
      - bench-results.md
  - The code:
      - architecture.md
      - extending-limits.md
      - extending-devices.md
      - extending-readers.md
