"""What every program here needs: a command line, logs, and one place to wait."""
