"""What every other package uses: errors, storage, calendars, redaction and the versions of stored formats."""
