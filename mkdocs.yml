site_name: ppl-abm
site_description: Online inference for agent-based crowd models written as Pyro programs
site_dir: build/site
strict: true
# So that the site also works when opened from a folder.
use_directory_urls: false
exclude_docs: |
  /site/*.py
  __pycache__/
hooks: [docs/site/hooks.py]
extra_css: [site/style.css]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]

validation:
  omitted_files: info
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_labels: false
            docstring_section_style: list

nav:
  - index.md
  - Tutorials:
      - tutorials/export.md
      - tutorials/new-model.md
      - tutorials/site.md
      - tutorials/jam.md
      - tutorials/outbreak.md
      - tutorials/buses.md
  - How-to:
      - own-data.md
      - first-day.md
      - detections.md
      - counts.md
      - doors.md
      - sources.md
      - evacuation.md
      - minutes-ahead.md
      - flows.md
      - what-if.md
      - runs.md
      - live.md
      - service.md
      - report.md
      - diagnostics.md
      - own-model.md
      - from-nothing.md
      - any-model.md
      - calibration.md
      - own-method.md
      - sweeps.md
  - Methods:
      - Choosing a method: methods.md
      - approximations.md
      - models.md
      - jams.md
      - comparison.md
      - results.md
      - Mathematics:
          - mathematics/notation.md
          - mathematics/smc.md
          - mathematics/ukf.md
          - mathematics/enkf.md
          - mathematics/rjukf.md
          - mathematics/correspondence.md
          - mathematics/association.md
          - mathematics/kriging.md
          - mathematics/calibration.md
          - mathematics/concourse.md
      - The five papers:
          - papers/malleson2020.md
          - papers/suchak2019.md
          - papers/clay2020.md
          - papers/clay2021.md
          - papers/lueck2019.md
  - Reference:
      - files.md
      - glossary.md
      - architecture.md
      - contributing.md
      - reference/ppl_abm.md
      - reference/ppl_abm.models.md
      - reference/ppl_abm.sensors.md
      - reference/ppl_abm.report.md
      - reference/inference.md
