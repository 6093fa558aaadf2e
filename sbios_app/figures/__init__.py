"""Pictures for the report, the command line and downloads. They know nothing of the dashboard."""
