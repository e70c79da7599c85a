"""The release, apart from the package's front so that every layer can read it."""

__version__ = "0.1.0"
