"""What every layer needs: errors, size limits, types, specs and plug-ins."""
