"""What stands behind the public names of `pb_controller`. Import them from there."""
