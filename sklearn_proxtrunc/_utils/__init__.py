"""What every other folder shares: types, warnings, parallel work and stored state."""
