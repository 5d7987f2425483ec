site_name: diagres
site_dir: outputs/site
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "!^(settings|extra_repr|get_extra_state|set_extra_state)$"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_overloads: false
            show_source: false
markdown_extensions: [admonition, pymdownx.highlight, pymdownx.superfences, tables]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
nav:
  - Home: index.md
  - concepts.md
  - Tutorials: [tutorials/forecast.md, tutorials/classify.md, tutorials/gru.md, tutorials/chaos.md]
  - Guides: [scan.md, choosing.md, fitting.md, forecasting.md, files.md, estimators.md, layer.md, lightning.md,
             distributed.md, analysis.md, reservoirpy.md, faq.md]
  - Background: [performance.md, kernels.md, platforms.md, papers.md, architecture.md]
  - Reference: [api.md, reference/models.md, reference/reservoirs.md, reference/packages.md]
