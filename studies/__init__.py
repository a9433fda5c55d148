"""Lab records, protocols, identification, estimation, design studies and reports."""
