"""What the workflow's rules and scripts share: the names and formats of intermediate files, logs and resources."""
