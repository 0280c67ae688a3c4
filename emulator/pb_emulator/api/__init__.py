"""What stands behind the public names of `pb_emulator`. Import them from there."""
