"""The config file's schema, and the prompts and tasks that it names."""
