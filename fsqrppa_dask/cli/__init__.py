"""The `fsqr` command."""
