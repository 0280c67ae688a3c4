"""`pbctl`: planning, the control core, the daemon and monitoring."""
