"""The types, settings, file handling and readers that every other package uses."""
