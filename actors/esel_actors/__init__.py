"""esel's Ray layer. Private: use `esel.run` or the `esel` command."""
