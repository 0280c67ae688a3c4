"""What each device holds, draws and receives, as its reports imply. Start at estimate.py."""
