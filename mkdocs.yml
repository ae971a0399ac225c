site_name: dfwlearn
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Guide:
      - estimators.md
      - choosing-mu.md
      - solvers.md
      - clusters.md
      - notebooks.md
      - completion.md
      - metric-learning.md
      - sparse.md
      - decentralized.md
      - own-losses.md
      - limits.md
  - Measurements:
      - benchmarks.md
      - scaling.md
      - paper.md
  - Reference:
      - api.md
      - mathematics.md
      - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            heading_level: 3
            filters: ["!^_", "!_$", "!_request$", "!^get_metadata_routing$"]
