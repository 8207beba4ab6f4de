site_name: pycausal
site_description: Causal effects beyond the average
use_directory_urls: false
theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
hooks: [tools/site.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
nav:
  - Overview: index.md
  - Tutorials:
      - vignettes/get_started.md
      - vignettes/whole_paper.md
      - vignettes/distributions.md
      - vignettes/medical_spending.md
      - vignettes/maternal_smoking.md
      - vignettes/flexible_models.md
      - vignettes/effect_by_age.md
      - vignettes/dose_response.md
      - vignettes/monitoring.md
      - vignettes/class_size.md
      - vignettes/survey.md
      - vignettes/cluster_trial.md
      - vignettes/messy_files.md
  - Using it:
      - choosing.md
      - data.md
      - missing.md
      - files.md
      - options.md
      - models.md
      - intervals.md
      - results.md
      - diagnostics.md
      - sensitivity.md
      - from-r-and-stata.md
      - parallel.md
  - Targets:
      - means.md
      - distances.md
      - quantiles.md
      - curves.md
      - doses.md
      - changes.md
  - Evidence:
      - validation.md
      - performance.md
  - Reference:
      - api.md
      - constants.md
      - thresholds.md
      - datasets.md
      - monitor-format.md
      - architecture.md
      - CHANGELOG.md
