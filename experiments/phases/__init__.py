"""Three-phase power flows beside OpenDSS and power-grid-model: agreement and speed."""
