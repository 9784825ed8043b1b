"""The `tune` command, which searches the schemes and their settings for a plant and a link."""
