site_name: vr-planning
site_description: Monte Carlo planning and learning that cancel luck
strict: true
site_dir: runs/site
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - install.md
  - Tutorials:
      - tutorials/your-simulator.md
      - tutorials/a-card-game.md
      - tutorials/an-experiment.md
  - Planning and learning:
      - planners.md
      - learning.md
      - explaining.md
      - own-network.md
      - continuous.md
      - tuning.md
      - bandits.md
      - poker.md
      - extending.md
      - algorithms.md
  - Your own env:
      - own-env.md
      - compile-env.md
      - peeking.md
      - hidden-state.md
      - compiled-game.md
  - Experiments:
      - evaluation.md
      - metrics.md
      - tournaments.md
      - recording.md
      - sb3.md
      - long-runs.md
  - Results:
      - results.md
      - results/learning.md
      - results/planning.md
      - results/other-envs.md
      - results/speed.md
      - results/deploying.md
      - results/papers.md
  - Games:
      - envs.md
      - playing.md
      - openspiel.md
      - envs/cant-stop.md
      - envs/dominion.md
      - envs/ftvaf.md
      - envs/ludo.md
      - envs/omaha.md
      - envs/pig.md
      - envs/tabular.md
  - reference.md
  - architecture.md
  - changelog.md
