"""The settings of a study: their schema and defaults, YAML files, overrides and presets."""
