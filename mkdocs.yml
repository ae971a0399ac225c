site_name: dfwlearn
site_description: Low-rank scikit-learn estimators for many targets, classes or tags, on Dask
site_dir: build/site
use_directory_urls: false # so that links also work when a page is opened as a file
theme:
  name: material
  font: false # the reader's own fonts: no page may load anything from the network
  palette:
    primary: blue grey
    accent: deep orange
  features:
    - content.code.copy
    - navigation.footer
    - search.highlight
extra:
  generator: false
extra_css:
  - style.css
hooks:
  - docs/formulas.py
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Home: index.md
  - install.md
  - Tutorial: tutorial.md
  - estimators.md
  - troubleshooting.md
  - Guides by task:
      - regression.md
      - counts.md
      - classification.md
      - groups.md
      - forecasting.md
      - completion.md
      - metric-learning.md
      - sparse.md
      - decentralized.md
      - own-losses.md
  - Guides for every model:
      - inputs.md
      - tables.md
      - standardizing.md
      - choosing-mu.md
      - dask-data.md
      - clusters.md
      - progress.md
      - saving.md
      - small-models.md
      - solvers.md
  - Measurements:
      - accuracy.md
      - benchmarks.md
      - scaling.md
  - Classes and functions:
      - Overview: api.md
      - TraceNormMultiTaskRegressor: reference/TraceNormMultiTaskRegressor.md
      - TraceNormMultiTaskRegressorCV: reference/TraceNormMultiTaskRegressorCV.md
      - TraceNormMultinomialClassifier: reference/TraceNormMultinomialClassifier.md
      - TraceNormMultinomialClassifierCV: reference/TraceNormMultinomialClassifierCV.md
      - TraceNormMultiLabelClassifier: reference/TraceNormMultiLabelClassifier.md
      - TraceNormMultiLabelClassifierCV: reference/TraceNormMultiLabelClassifierCV.md
      - TraceNormGroupedClassifier: reference/TraceNormGroupedClassifier.md
      - TraceNormGroupedRegressor: reference/TraceNormGroupedRegressor.md
      - TraceNormMatrixCompletion: reference/TraceNormMatrixCompletion.md
      - TraceNormMetricLearner: reference/TraceNormMetricLearner.md
      - DecentralizedMultiTaskRegressor: reference/DecentralizedMultiTaskRegressor.md
      - FrankWolfeLasso: reference/FrankWolfeLasso.md
      - FrankWolfeLogisticRegression: reference/FrankWolfeLogisticRegression.md
      - FrankWolfeKernelSVC: reference/FrankWolfeKernelSVC.md
      - FrankWolfeBoostingClassifier: reference/FrankWolfeBoostingClassifier.md
      - TableEncoder: reference/TableEncoder.md
      - to_sklearn: reference/to_sklearn.md
      - trace_norm_path: reference/trace_norm_path.md
      - frank_wolfe: reference/frank_wolfe.md
      - Solution: reference/Solution.md
      - check_gradient: reference/check_gradient.md
      - Epoch: reference/Epoch.md
      - show_versions: reference/show_versions.md
      - datasets: reference/datasets.md
      - plotting: reference/plotting.md
  - Reference:
      - glossary.md
      - settings.md
      - limits.md
      - mathematics.md
      - architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search:
      separator: '[\s\-,:=()\[\]"]+' # so that a name is also found inside code
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 1
            filters: ["!^_", "!_$", "!_request$", "!^get_metadata_routing$"]
