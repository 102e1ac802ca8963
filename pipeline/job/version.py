"""The version number, in the lowest layer so that all others may import it."""

VERSION = "0.3.0"
