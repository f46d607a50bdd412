# Hydra neither logs nor makes folders: each command looks after its own run_dir.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    template: |
      ${hydra.help.header}
      Groups, chosen as group=option:

      $APP_CONFIG_GROUPS
      Settings, changed as key=value:

      $CONFIG
