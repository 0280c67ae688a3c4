"""The wire: messages, topics, the MQTT link, a beacon's lease rules, and the ledger's formats."""
