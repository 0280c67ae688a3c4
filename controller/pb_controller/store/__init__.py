"""What outlives the process: the state, the journal of slots, and an operator's holds."""
