"""Files and in-memory inputs: the store, genotype formats, tables, models and exports."""
