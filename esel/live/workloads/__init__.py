"""What is evaluated: a config's models and prompts, or a user's function."""
