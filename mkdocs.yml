site_name: quietfield
site_description: MEG and EEG source localization that measures the noise and says how sure it is
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false
  search_index_only: true  # search.js does the searching, so that it works from disk
hooks: [tools/manual.py]
extra_css: [manual.css]
extra_javascript: [search.js]
markdown_extensions:
  - tables
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            inherited_members: true
            separate_signature: true
            line_length: 90
            heading_level: 3
            filters: ["!^_", "!^(solve|test|by_sample|write|of|temporal|on_average|needs_noise|counts_courses|details_type)$"]
nav:
  - index.md
  - Tutorials: [tutorials/meg.md, tutorials/group.md, tutorials/spikes.md, tutorials/task.md, tutorials/rest.md]
  - Guide:
      - usage.md
      - figures.md
      - from-mne.md
      - inputs.md
      - noise.md
      - methods.md
      - sites.md
      - waveforms.md
      - runs.md
      - cortex.md
      - rhythms.md
      - group-rhythms.md
      - events.md
      - groups.md
      - studies.md
  - Look up: [diagnostics.md, glossary.md, reference.md, citing.md, changes.md]
  - Benchmarks:
      - One person: benchmarks.md
      - Groups: benchmarks-groups.md
      - Rhythms and networks: benchmarks-rhythms.md
      - Speed and memory: benchmarks-speed.md
  - Background: [bayes.md, papers.md, architecture.md]
