"""Everything on disk: data files, tables, model files, checkpoints and safe writes."""
