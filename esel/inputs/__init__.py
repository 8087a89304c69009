"""Readers of users' files. Each fault becomes an InputError that names the file, the place and the fix."""
