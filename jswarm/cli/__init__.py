"""The `jswarm` command."""
